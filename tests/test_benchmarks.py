"""Each script in benchmarks/ serves a table of the manual, and each command there fits a script."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {path.stem: path.read_text("utf-8") for path in ROOT.glob("benchmarks/*.py")}
PAGES = [ROOT / f"docs/{name}.md" for name in ("evidence", "benchmarks", "studies")]
COMMANDS = [
    command
    for page in PAGES
    for command in re.findall(r"python benchmarks/(\w+)\.py([^`\n]*)", page.read_text("utf-8"))
]


def imports(script):
    """Each module that a script imports, with the names that it takes from it."""
    for node in ast.walk(ast.parse(SOURCES[script])):
        if isinstance(node, ast.ImportFrom):
            yield node.module, [alias.name for alias in node.names]
        elif isinstance(node, ast.Import):
            yield from ((alias.name, []) for alias in node.names)


def needed_by(script):
    """The script, and the others that it imports, directly or not."""
    others = [module for module, _ in imports(script) if module in SOURCES]
    return {script}.union(*map(needed_by, others))


def test_every_script_is_named_or_imported():
    named = {script for script, _ in COMMANDS}
    assert named <= set(SOURCES)
    assert set().union(*map(needed_by, named)) == set(SOURCES)


def test_the_scripts_take_the_flags_that_the_manual_gives():
    for script, arguments in COMMANDS:
        source = "".join(SOURCES[name] for name in needed_by(script))
        for flag in re.findall(r"--[\w-]+", arguments):
            assert f'"{flag}"' in source, (script, flag)


def test_what_the_scripts_import_from_the_package_exists():
    # They use private modules, which may move.
    for script in SOURCES:
        for module, names in imports(script):
            if module.startswith("posterisk"):
                found = __import__(module, fromlist=names)
                assert [name for name in names if not hasattr(found, name)] == [], script
