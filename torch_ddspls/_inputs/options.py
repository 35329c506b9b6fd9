"""Checks of option values. Each error names the option, its value and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from .._runtime.modes import values_are_readable
from .arrays import Data, to_tensor


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of a fixed set of values."""
    if not ((value is None or isinstance(value, (str, int))) and value in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def check_integer(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Require an integer in [low, high], and return it as a plain `int`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    number = int(value)
    if number < low or (high is not None and number > high):
        bounds = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}; got {number}.")
    return number


def check_count(value: object, low: int = 1) -> int | None:
    """Require an `n_components` that is a number, or None to leave it to the model."""
    if value is None:
        return None
    if isinstance(value, str):
        raise TypeError(f"n_components must be an integer or None; got {value!r}.")
    return check_integer("n_components", value, low)


def check_memory(value: object) -> int | None:
    """Require a `max_memory` that is a number of bytes, or None to leave it to the device."""
    return None if value is None else check_integer("max_memory", value)


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Require a finite number in [low, high], and return it as a plain `float`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}]; got {number}.")
    return number


def check_flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, (bool, np.bool_)):  # older compilers cannot trace a union
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_random_state(value: object) -> None:
    """Require None, a seed or a `torch.Generator`."""
    if value is None or isinstance(value, torch.Generator):
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(
            f"random_state must be None, an integer or a torch.Generator; got {value!r}."
        )
    check_integer("random_state", value, 0, 2**64 - 1)


def read_thresholds(values: Data, name: str, batched: bool = False) -> Tensor:
    """A sequence of thresholds (R,), or (..., R) if `batched`, with its graph if it has one."""
    thresholds = to_tensor(values, name)
    if thresholds.ndim == 0 or (thresholds.ndim > 1 and not batched):
        found = f"shape {tuple(thresholds.shape)}." if thresholds.ndim else f"{values}."
        if name == "lambdas" and isinstance(values, Integral) and not batched:
            found += f" For a number of components, pass n_components={values}."
        raise ValueError(
            f"{name} must be a sequence of thresholds, such as [0.5, 0.3]; got {found}"
        )
    if values_are_readable(thresholds):
        bad = thresholds.detach()[~(thresholds.isfinite() & (thresholds >= 0))]
        if len(bad):
            raise ValueError(f"{name} must be finite, and cannot be negative; got {float(bad[0])}.")
    return thresholds
