"""What is public."""

import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_ddspls
from tests.release import surface
from torch_ddspls._results.saved import entry_names

PACKAGE = Path(torch_ddspls.__file__).parent


def test_signatures_are_the_recorded_ones():
    """Released lines are a promise: add to them, but never change what a call means."""
    assert surface.describe() == surface.RECORD.read_text("utf-8").splitlines()


@pytest.mark.parametrize("module", surface.MODULES, ids=lambda module: module.__name__)
def test_nothing_else_looks_public(module):
    visible = {name for name in vars(module) if not name.startswith("_")}
    assert visible - {"sklearn"} == set(module.__all__)  # a star import must not need the extra


def test_other_modules_are_private():
    found = {module.name for module in pkgutil.iter_modules([str(PACKAGE)])}
    assert {name for name in found if name[0] != "_"} == {"functional", "datasets", "sklearn"}


@pytest.mark.parametrize("name", surface.exported())
def test_docstrings_have_examples(name):
    value = surface.exported()[name]
    methods = surface.members(value) if inspect.isclass(value) else {}
    described = {name: value} | {key: m for key, m in methods.items() if callable(m)}
    assert [key for key, item in described.items() if ">>>" not in (item.__doc__ or "")] == []
    assert [key for key, item in methods.items() if not item.__doc__] == []


def test_the_api_page_names_everything():
    page = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text("utf-8")
    names = (name.rpartition(".")[2] for name in surface.exported())
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", page)] == []


def test_classes_belong_to_public_modules():
    for name, value in surface.exported().items():
        assert not inspect.isclass(value) or f"{value.__module__}.{value.__name__}" == name


@pytest.mark.parametrize("name", [n for n, v in surface.exported().items() if hasattr(v, "save")])
def test_a_model_declares_the_public_entries_of_its_result(name):
    model = surface.exported()[name]
    public = {entry for entry in entry_names(model._result_class) if not entry.startswith("_")}
    absent = {"priors_"} if model is torch_ddspls.DDSPLS else set()
    assert surface.attributes(model) == public - absent


def test_importing_loads_no_optional_library():
    heavy = {"matplotlib", "sklearn", "pandas", "polars", "scipy"}
    code = f"import sys, torch_ddspls; print(sorted({heavy} & set(sys.modules)))"
    result = subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True)
    assert result.stdout.strip() == b"[]"
