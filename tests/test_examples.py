"""Every public function and class has an example, and each example prints what it shows."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import posterisk as pr


def is_exception(thing):
    return inspect.isclass(thing) and issubclass(thing, BaseException)


def docstrings(name):
    """The docstring of a public name, and those of its public methods, inherited ones too."""
    thing = getattr(pr, name)
    yield name, thing.__doc__ or ""
    if inspect.isclass(thing):
        for attribute, member in inspect.getmembers(thing):
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            ours = (getattr(function, "__module__", None) or "").startswith("posterisk.")
            if ours and inspect.isroutine(function) and not attribute.startswith("_"):
                yield f"{name}.{attribute}", function.__doc__ or ""


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    # pandas would otherwise fit its tables to the terminal.
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield
    plt.close("all")


@pytest.mark.parametrize("name", pr.__all__)
def test_example(name):
    parser, report = doctest.DocTestParser(), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    for label, text in docstrings(name):
        names = {"pr": pr, "np": np, "pd": pd, "pm": pm}
        runner.run(parser.get_doctest(text, names, label, None, None), out=report.append)
    if runner.failures:
        pytest.fail("".join(report), pytrace=False)

    thing = getattr(pr, name)
    if callable(thing) and not is_exception(thing):
        section = re.search(r"^ *Examples\n *-{8}\n(.*)", thing.__doc__ or "", re.M | re.S)
        assert section, f"{name} has no Examples section."
        shown = [example.want for example in parser.get_examples(section[1])]
        assert any(shown), f"The example of {name} prints nothing to check."
