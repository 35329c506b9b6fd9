"""A result as the named entries that a module holds and saves. The names are the saved format.

A field that ends in an underscore is the module's attribute of that name; any other gets a leading
underscore. A field whose default is None has no entry while it is None.
"""

from collections.abc import Callable
from dataclasses import field, fields
from typing import Any

_ABSENT = object()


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


def entry_names(kind: Any) -> set[str]:
    """All the entries that a result of this class can have."""
    parts = [f.metadata["part"][1].values() for f in fields(kind) if "part" in f.metadata]
    return {_entry(f.name) for f in fields(kind) if not f.metadata}.union(*parts)


def rebuild(kind: Any, entry: Callable[[str, Any], Any]) -> Any:
    """Undo `flatten`, given `entry(name, default)`, which also knows the module's options."""
    values = {}
    for name, item in kind.__dataclass_fields__.items():
        if "part" not in item.metadata:
            values[name] = entry(name if "option" in item.metadata else _entry(name), None)
        else:
            inner, entries = item.metadata["part"]
            found = {f: entry(saved, _ABSENT) for f, saved in entries.items()}
            if not any(value is _ABSENT for value in found.values()):
                values[name] = inner(**found)
    return kind(**values)
