"""numba's compiler in two forms: for a function that is run, and for one that others call.

numba gives every function machine code and wrappers for Python and C. It then copies the function
into each caller and compiles it there again, so for a callee all that is waste.
"""

from types import FunctionType
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, serialize
from numba.core.compiler_machinery import register_pass
from numba.core.environment import lookup_environment
from numba.core.typed_passes import NativeLowering

from .._garbage import fewer_collections
from .cache_keys import file_digest

VERSION = file_digest(__file__)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Simplify each function as numba does, but without a pipeline for each declaration."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _SelfContainedLibrary(_Library):
    """Machine code that calls its own copies of other functions.

    numba copies each callee into its caller and optimises it again there, which may reorder its
    sums. It marks the copy as weak, so the callee's first version runs instead if the process has
    it. A process that compiled the caller has it, and one that loaded the caller does not: one
    seed would then give two results.
    """

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # kept for callers, in which the copies may still be merged
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        super()._finalize_final_module()
        # A callee that turns to Python, to print for instance, finds its constants in these.
        for variable in self._final_module.global_variables:
            if environment := lookup_environment(variable.name):
                self._codegen.set_env(variable.name, environment)


class _CalleeLibrary(_Library):
    """Optimised LLVM code for callers to copy, of which no machine code is made."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class SelfContainedCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's compiler, writing into a library that no other code in the process can alter."""

    library_class: type[_Library] = _SelfContainedLibrary

    def compile_extra(self, function: FunctionType) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library_class(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        with fewer_collections():
            return super().compile_extra(function)

    @staticmethod
    def to_bytes(compiled: Any) -> bytes:
        """Write what this compiler has made."""
        return bytes(serialize.dumps(compiled._reduce()))

    @staticmethod
    def from_bytes(content: bytes, context: Any) -> Any:
        """Read it back, ready for use."""
        return compiler.CompileResult._rebuild(context, *serialize.loads(content))


@register_pass(mutates_CFG=True, analysis_only=False)
class _CalleeLowering(NativeLowering):  # type: ignore[misc]
    _name = "posterisk_callee_lowering"

    def run_pass(self, state: Any) -> bool:
        # As options of the function, these would have numba compile all of NumPy's anew for it.
        state.flags = state.flags.copy()
        state.flags.no_compile = True
        state.flags.no_cpython_wrapper = True
        state.flags.no_cfunc_wrapper = True
        super().run_pass(state)
        state.library.finalize()
        # Callers look a function up by its entry point, and any object will do for one.
        state.cr = state.cr._replace(cfunc=state.library)
        state.targetctx.insert_user_function(state.library, state.cr.fndesc, [state.library])
        return True


class CalleeCompiler(SelfContainedCompiler):
    """numba's compiler, stopping short of wrappers and machine code."""

    library_class = _CalleeLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_CalleeLowering if step is NativeLowering else step, label)
            for step, label in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    @staticmethod
    def to_bytes(compiled: Any) -> bytes:
        compiled.fndesc.typemap = None  # which callers do not need, and which may not pickle
        compiled.fndesc.calltypes = None
        facts = {
            "fndesc": compiled.fndesc,
            "signature": compiled.signature,
            "reload_init": [*compiled.reload_init, *compiled.library._reload_init],
            "referenced_envs": compiled._find_referenced_environments(),
        }
        return bytes(serialize.dumps((compiled.library._final_module.as_bitcode(), facts)))

    @staticmethod
    def from_bytes(content: bytes, context: Any) -> Any:
        bitcode, facts = serialize.loads(content)
        library = _CalleeLibrary(context.codegen(), facts["fndesc"].qualname)
        library._final_module = binding.parse_bitcode(bitcode)
        library._finalize_final_module()
        for prepare in facts["reload_init"]:
            prepare()
            library._reload_init.add(prepare)
        return compiler.compile_result(
            target_context=context, library=library, entry_point=library, **facts
        )
