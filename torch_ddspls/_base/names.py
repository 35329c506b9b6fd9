"""The names under which pickles find our classes.

A pickle holds a class's module and name. Each public class gives its public module, so its file
can move. Pickles of format 1 hold the private modules of that release instead.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: By folder, the modules that a pickle of format 1 may name.
_FORMAT_1 = {
    "_core": "errors latent layers result",
    "_report": "summary",
    "_ddspls": "classifier curves estimators functions regressor",
    "_pls": "components model validation",
    "_ccr": "descriptives fit model options results",
    "_ica": "functions model",
    "_scglr": "fit model panel panel_fit validation",
}
#: Where the classes of such a module are now, if not in the package itself or `functional`.
_MOVED_TO = {"estimators": [".sklearn"], "layers": ["._base.layers"]}


def publish(module: str) -> None:
    """Set `__module__` of the classes in a public module's `__all__` to that module."""
    names = vars(sys.modules[module])
    for value in map(names.get, names["__all__"]):
        if isinstance(value, type):
            value.__module__ = module


class _RemovedModuleFinder(MetaPathFinder, Loader):
    """Lets old pickles import modules of format 1. As the last finder, it gets only those gone."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, folder, file, *_ = *name.split(".", 2), "", ""
        was_removed = folder in _FORMAT_1 and file in ("", *_FORMAT_1[folder].split())
        is_ours = package == "torch_ddspls"
        return ModuleSpec(name, self, is_package=not file) if is_ours and was_removed else None

    def exec_module(self, module: ModuleType) -> None:
        for current in _MOVED_TO.get(module.__name__.rpartition(".")[2], ["", ".functional"]):
            names: dict[str, Any] = vars(importlib.import_module(f"torch_ddspls{current}"))
            vars(module).update({k: v for k, v in names.items() if isinstance(v, type)})


sys.meta_path.append(_RemovedModuleFinder())
