"""Every model, with small data of two samples, for the rules that hold for all."""

import copy
import functools
import warnings

import pytest
import torch

from tests.release import saved
from torch_ddspls import FitWarning

every_model = pytest.mark.parametrize("name", list(saved.cases()))


def case(name, rows=24):
    """An unfitted model, and the X, Y and keywords of a fit on the first `rows` rows."""
    model, X, Y, options = saved.cases()[name]
    cut = {
        key: value[:rows] if isinstance(value, list) else value for key, value in options.items()
    }
    X = {key: block[:rows] for key, block in X.items()} if isinstance(X, dict) else X[:rows]
    return model, X, None if Y is None else Y[:rows], cut


@functools.cache
def _fitted(name, rows):
    model, X, Y, options = case(name, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return model.fit(X, Y, **options)


def fitted(name, rows=24):
    return copy.deepcopy(_fitted(name, rows))


def assert_same_state(found, expected):
    """Each is a module or its `state_dict`."""
    states = (dict(v if isinstance(v, dict) else v.state_dict()) for v in (found, expected))
    torch.testing.assert_close(*states, atol=0, rtol=0, equal_nan=True)
