"""The versions of the saved format, and the migration of older files, state and pickles."""

from collections.abc import Mapping
from typing import Any

#: The version that this release writes. Each new one needs a row in `_ADDED`.
FORMAT_VERSION = 3
_PICKLED_VERSION = "_format_version"

#: By version, then by saved name: the entries that it added, with the value that an older fit
#: gets. A callable is given the older fit's entries. An optional entry needs no default.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {name: {"ridge_": 0.0, "scale_": True} for name in ("DDSPLS", "DDSPLSClassifier")},
    3: {},  # only optional entries, those of criterion="predict"
}


def check_version(version: object, source: str) -> int:
    """Refuse a format that this release does not know."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version; got {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads. Upgrade torch_ddspls."
        )
    return version


def migrate(entries: Mapping[str, Any], model: str, version: int) -> dict[str, Any]:
    """Upgrade the entries of a fit of the class called `model` from `version` to the current."""
    entries = dict(entries)
    for later in range(version + 1, FORMAT_VERSION + 1) if entries else ():
        for name, default in _ADDED[later].get(model, {}).items():
            if name not in entries:
                entries[name] = default(entries) if callable(default) else default
    return entries


def stamp_pickle(state: Mapping[str, Any]) -> dict[str, Any]:
    """The state to pickle: an object's attributes, and the format version."""
    return {**state, _PICKLED_VERSION: FORMAT_VERSION}


def read_pickle(state: Mapping[str, Any], options: Mapping[str, Any]) -> tuple[dict[str, Any], int]:
    """A pickle's attributes and format version. The default `options` fill in for newer ones."""
    attributes = {**options, **state}
    return attributes, check_version(attributes.pop(_PICKLED_VERSION, 1), "The pickled model")
