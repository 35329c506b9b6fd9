"""Every example in a docstring runs, and gives what it shows.

They are found in the source: doctest passes over a class whose `__module__` is a public one.
"""

import ast
import doctest
import importlib
from pathlib import Path

import pytest
from matplotlib import pyplot

import torch_ddspls

PACKAGE = Path(torch_ddspls.__file__).parent


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_named = isinstance(node, ast.ClassDef | ast.FunctionDef)
            if is_named and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(module, text, id=f"{module}.{node.name}")


def passes(module, text):
    names = vars(importlib.import_module(module)).copy()
    test = doctest.DocTestParser().get_doctest(text, names, module, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    failed, attempted = runner.run(test)
    pyplot.close("all")
    return attempted and not failed


@pytest.mark.parametrize(("module", "text"), list(examples()))
def test_example(module, text):
    assert passes(module, text)


def test_a_wrong_example_fails():
    assert not passes("torch_ddspls", ">>> 1 + 1\n3")
