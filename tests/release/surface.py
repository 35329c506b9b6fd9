"""The public surface as text. Run this module to record it, after adding to it on purpose."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import torch_ddspls
import torch_ddspls.sklearn

RECORD = Path(__file__).resolve().parents[1] / "data" / "surface.txt"
MODULES = (torch_ddspls, torch_ddspls.functional, torch_ddspls.datasets, torch_ddspls.sklearn)


def exported():
    """Each public class and function, by its full name."""
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in MODULES
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def own_bases(cls):
    return [base for base in reversed(cls.__mro__) if base.__module__.startswith("torch_ddspls")]


def members(cls):
    """The public methods and properties that this package defines."""
    kinds = (property, cached_property, classmethod, staticmethod)
    return {
        name: getattr(cls, name)
        for base in own_bases(cls)
        for name, value in vars(base).items()
        if not name.startswith(("_", "set_"))  # scikit-learn's
        if name not in ("extra_repr", "named_modules")  # torch's
        if inspect.isfunction(value) or isinstance(value, kinds)
    }


def attributes(cls):
    """The fields of a result, or the fitted attributes of a model."""
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        declared = (name for base in own_bases(cls) for name in inspect.get_annotations(base))
        names = [name for name in declared if name.endswith("_")]
    return {name for name in names if not name.startswith("_")}


def signature(function):
    """Names, kinds and defaults. Annotations print differently between Python versions."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
    bare = [p for p in bare if p.name != "self"]
    return str(inspect.Signature(bare))


def describe():
    lines = []
    for name, value in exported().items():
        if inspect.isclass(value) and issubclass(value, Exception):
            lines.append(f"{name}: {', '.join(base.__name__ for base in value.__bases__)}")
            continue
        lines.append(name + signature(value))
        if inspect.isclass(value):
            found = {key: signature(m) if callable(m) else "" for key, m in members(value).items()}
            found = dict.fromkeys(attributes(value), "") | found
            lines += [f"    {key}{found[key]}" for key in sorted(found)]
    return lines


if __name__ == "__main__":
    RECORD.write_text("\n".join(describe()) + "\n", "utf-8")
