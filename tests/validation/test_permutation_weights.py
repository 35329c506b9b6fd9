"""The level and the power of every permutation scheme, with `sample_weight`."""

import numpy as np
import pytest

from torch_ddspls import PLS, DDSPLSClassifier, PanelGLMM, permutation_test

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
ROW = np.arange(96)
PAIRS, EIGHTS, UNEQUAL = ROW // 2, ROW // 8, np.arange(32).repeat([1, 1, 2, 8] * 8)
DESIGNS = {
    "rows": {},
    "groups": {"groups": PAIRS},
    "groups and rows": {"groups": PAIRS},
    "rows within groups": {"groups": EIGHTS, "within_groups": True},
    "series": {"groups": ROW // 6, "dates": ROW % 6},
}


def balancing(codes):
    return 1 / np.bincount(codes)[codes]


def noise(scheme, weighting, rng):
    """A model, X, a y that is unrelated to it, and the other arguments of the test."""
    design, X = DESIGNS[scheme], rng.normal(size=(96, 2))
    unit = PAIRS if scheme == "groups" else ROW
    if weighting == "classes":
        y = (rng.permutation(unit.max() + 1) <= unit.max() // 10)[unit] * 1
        return DDSPLSClassifier([0.0]), X, y, design | {"sample_weight": balancing(y)}
    y, sd = rng.normal(size=96), np.exp(rng.normal(size=96))[unit]
    if weighting == "group sizes":
        return PLS(1), X, y[UNEQUAL], {"groups": UNEQUAL, "sample_weight": balancing(UNEQUAL)}
    model = PanelGLMM(penalty=1.0, rho=0.0) if scheme == "series" else PLS(1)
    X, y = (X * sd[:, None], y[unit]) if weighting == "noise of X" else (X, y[unit] * sd)
    return model, X, y, design | {"sample_weight": sd**-2}


@pytest.mark.parametrize(
    ("scheme", "weighting"),
    [
        *((name, "classes") for name in DESIGNS if name != "series"),
        *((name, f"noise of {side}") for name in DESIGNS for side in "XY"),
        ("groups", "group sizes"),
    ],
)
def test_noise_is_not_significant(scheme, weighting):
    """With 4 permutations, p is one of 0.2, 0.4, … 1, with a mean of 0.6 and an sd of 0.28."""
    count, found = 8 if scheme == "series" else 24, []
    for seed in range(count):
        *data, arguments = noise(scheme, weighting, np.random.default_rng(seed))
        test = permutation_test(*data, 4, folds=2, random_state=seed, **arguments)
        assert test.scheme == scheme
        found.append(test.p_value)
    assert abs(np.mean(found) - 0.6) < 3 * 0.28 / count**0.5


@pytest.mark.parametrize("weighting", ["classes", "noise of X"])
@pytest.mark.parametrize("scheme", list(DESIGNS)[:-1])
def test_a_signal_is_still_found(scheme, weighting):
    model, X, y, arguments = noise(scheme, weighting, np.random.default_rng(0))
    test = permutation_test(model, X + 3 * y[:, None], y, 19, folds=2, random_state=0, **arguments)
    assert test.p_value == 0.05


def test_weights_that_balance_classes_do_so_in_every_permutation_of_groups():
    totals = []

    class Spy(DDSPLSClassifier):
        def fit(self, X, y, sample_weight, groups):
            totals.append(np.bincount(y, sample_weight, minlength=2))
            return super().fit(X, y, sample_weight=sample_weight, groups=groups)

    _, X, y, arguments = noise("groups", "classes", np.random.default_rng(0))
    permutation_test(Spy([0.0]), X, y, 5, folds=2, random_state=0, **arguments)
    np.testing.assert_allclose(np.reshape(totals, (6, 2, 2)).sum(1), 1)
