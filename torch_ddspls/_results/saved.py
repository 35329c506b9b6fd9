"""A result as the named entries that a module holds and saves. The names are the saved format.

A field that ends in an underscore is the module's attribute of that name; any other gets a leading
underscore. A field whose default is None has no entry while it is None.
"""

from collections.abc import Callable
from dataclasses import field, fields, is_dataclass
from functools import cache
from typing import Any, cast

import torch


class _Absent:
    """Stands for an entry that the module does not have."""


_ABSENT = _Absent()


def part(kind: type, name: Callable[[str], str]) -> Any:
    """An optional field that holds the dataclass `kind`, with an entry `name(f)` for its f."""
    return field(
        default=None, metadata={"part": (kind, {f.name: name(f.name) for f in fields(kind)})}
    )


def _entry(name: str) -> str:
    return name if name.endswith("_") else f"_{name}"


def flatten(result: Any) -> dict[str, Any]:
    """The entries of a result."""
    entries: dict[str, Any] = {}
    for item in fields(result):
        value = getattr(result, item.name)
        if "option" in item.metadata or (value is None and item.default is None):
            continue
        if "part" in item.metadata:
            entries |= {entry: getattr(value, f) for f, entry in item.metadata["part"][1].items()}
        else:
            entries[_entry(item.name)] = value
    return entries


def _entry_names(kind: Any) -> frozenset[str]:
    """All the entries that a result of this class can have."""
    parts = [f.metadata["part"][1].values() for f in fields(kind) if "part" in f.metadata]
    return frozenset(_entry(f.name) for f in fields(kind) if not f.metadata).union(*parts)


entry_names: Callable[[Any], frozenset[str]] = cache(_entry_names)


def prepare(kind: Any) -> None:
    """Note on a class and its bases what `rebuild` needs: the source of each field and `part`.

    This is done ahead of any forward pass, since torch 2.5 cannot trace the metadata of a field.
    """
    for base in filter(is_dataclass, kind.__mro__):
        plain, parts = {}, {}
        for item in fields(base):
            if "part" in item.metadata:
                parts[item.name] = item.metadata["part"]
            else:
                plain[item.name] = item.name if "option" in item.metadata else _entry(item.name)
        cast(Any, base)._sources = plain, parts


def rebuild(kind: Any, entry: Callable[[str, Any], Any]) -> Any:
    """Undo `flatten`, given `entry(name, default)`, which also knows the module's options."""
    plain, parts = kind._sources
    values = {name: entry(saved, None) for name, saved in plain.items()}
    for name, (inner, entries) in parts.items():
        found = {f: entry(saved, _ABSENT) for f, saved in entries.items()}
        # By type, since torch 2.5 cannot trace `is` between a symbolic integer and an object.
        is_absent = any(isinstance(v, _Absent) for v in found.values())
        values[name] = None if is_absent else inner(**found)
    if torch.compiler.is_compiling():
        return kind(**values)
    # Each forward pass comes here, and the `__init__` of a frozen dataclass is slow.
    result = object.__new__(kind)
    vars(result).update(values)
    return result
