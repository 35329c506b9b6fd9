"""Finding a private name at its first use, and saying what is lost without it."""

import pkgutil
import warnings
from functools import cache
from typing import Any


@cache
def warn_missing(name: str, consequence: str) -> None:
    """Warn once that `name` is missing. `consequence` says which feature is lost."""
    message = f"torch_ddspls cannot find {name}, so {consequence}."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@cache
def lookup(name: str, consequence: str) -> Any:
    """The object with this dotted name. If there is none: None, after `warn_missing`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        warn_missing(name, consequence)
        return None
