"""A search warns when `max_components` has cut its model short."""

from functools import partial

import numpy as np
import pytest

from tests.diagnostics.problems import QUIET, told
from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier

SEARCHES = {
    **{rule: partial(DDSPLS, criterion=rule, n_bootstrap=15) for rule in ("gap", "auto", "prune")},
    "moments": partial(DDSPLS, solver="gram"),
    "pls": PLS,
    "scglr": SCGLR,
}


def four_factors():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(200, 4))
    return T.repeat(4, 1) + 0.3 * rng.normal(size=(200, 16)), T + 0.3 * rng.normal(size=(200, 4))


@pytest.mark.parametrize("name", SEARCHES)
def test_search_warns_only_if_the_cap_costs_something(name):
    def warnings_at(cap, **options):
        model = SEARCHES[name](max_components=cap, **options, **QUIET)
        return told(f"max_components={cap} cuts", model.fit, *four_factors())

    assert len(warnings_at(2)) == 1
    assert not warnings_at(2, n_components=2) and not warnings_at(6)
    # SCGLR judges by its last component, and the others try one more.
    if name == "moments":  # its first thresholds are so high that a fifth component gains
        uncapped = SEARCHES[name](**QUIET).fit(*four_factors())
        assert 1 - uncapped.q2_[4] < 0.99 * (1 - uncapped.q2_[3])
    assert bool(warnings_at(4)) == (name in ("scglr", "moments"))


@pytest.mark.parametrize("criterion", ["r2", "nmse"])
def test_ccr_names_the_response_that_was_cut_short(criterion):
    rng = np.random.default_rng(0)
    T = rng.normal(size=(200, 4))
    X = T * 3.0 ** -np.arange(4) @ rng.normal(size=(4, 20)) + 1e-3 * rng.normal(size=(200, 20))
    y = T.sum(1) + 0.2 * rng.normal(size=200)
    model = partial(CCR, n_components=None, folds=5, criterion=criterion, **QUIET)
    assert told("max_components=2 cuts the model of 'y0'", model(max_components=2).fit, X, y)
    assert not told("max_components", model(max_components=4).fit, X, y)


@pytest.mark.parametrize("criterion", ["gap", "auto", "prune"])
def test_default_cap_warns_with_77_classes(criterion):
    rng, y = np.random.default_rng(0), np.arange(770) % 77
    X = 0.55 * rng.normal(size=(77, 96))[y] + rng.normal(size=(770, 96))
    model = DDSPLSClassifier(criterion=criterion, n_bootstrap=8, lambda_grid=8, **QUIET)
    assert told("max_components=30 cuts", model.fit, X, y)
