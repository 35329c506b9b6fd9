"""A rough sweep may move the curves by their stated error, and nothing else."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, factor_data
from tests.reference import path, read_blocks
from torch_ddspls import DDSPLS
from torch_ddspls._ddspls.kernels import sweep
from torch_ddspls._ddspls.resampling.rows import sweep as row_sweep
from torch_ddspls._ddspls.resampling.rows.sweep import RowThresholdFits
from torch_ddspls._ddspls.search import thresholds as rules
from torch_ddspls._ddspls.search.threshold_trials import ThresholdTrials

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")

STATED = 1e-3  # in docs/method.md
MEANS = ("r2", "r2_component", "q2", "q2_component", "gap")


def compare(X, Y, extras=None, limit=STATED / 10, **options):
    """Fit with and without rough sweeps. Returns the largest difference on the curves."""
    options = {
        "n_bootstrap": 12,
        "lambda_grid": 30,
        "max_components": 3,
        "random_state": 0,
    } | options
    models = []
    for least in (0, math.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(row_sweep, "ROUGH_FROM", least)
            models.append(DDSPLS(**options).fit(X, Y, **extras or {}))
    rough, exact = models
    assert_same_model(rough, exact)
    assert rough.tuning_.stop_reason == exact.tuning_.stop_reason
    assert rough.stability_.x_frequency.equal(exact.stability_.x_frequency)
    assert_close(rough.stability_.coef_sd, exact.stability_.coef_sd)
    largest = 0.0
    for found, expected in zip(rough.tuning_.curves, exact.tuning_.curves, strict=True):
        assert found.chosen == expected.chosen
        assert found.admissible.equal(expected.admissible)
        assert found.built.equal(expected.built)
        for name in (*MEANS, *(f"{mean}_sd" for mean in MEANS)):
            values, wanted = getattr(found, name), getattr(expected, name)
            assert_close(values, wanted, atol=limit, rtol=1e-9)
            largest = max([largest, *(values - wanted).abs().tolist()])
            if found.chosen is not None:
                assert_close(values[found.chosen], wanted[found.chosen], atol=1e-9, rtol=1e-9)
    return largest


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(30, 60, 1), (30, 60, 3), (25, 40, 12), (30, 5, 20)], ids=str)
def test_each_strategy_keeps_the_model(shape, sparse, monkeypatch):
    monkeypatch.setattr(sweep, "sparse_is_cheaper", lambda *_: sparse)
    assert compare(*factor_data(*shape)) > 1e-10  # so the sweep was rough


@pytest.mark.parametrize("shape", [(30, 60, 45), (30, 40, 70)], ids=str)
def test_lanczos_steps_keep_the_model(shape):
    assert compare(*factor_data(*shape), n_bootstrap=6) > 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "q2"},
        {"criterion": "auto"},
        {"n_components": 5},
        {"min_built": 0, "min_effect": 0, "lambda_floor": 0},
        {"scale": False, "ridge": 0.5},
        {"max_memory": 2**20},
    ],
    ids=str,
)
def test_options_keep_the_model(options):
    extras = {"groups": torch.arange(40) // 2, "sample_weight": torch.arange(40) % 4}
    compare(*factor_data(40, 30, 8, seed=1), extras, **options)


def test_what_float32_cannot_hold_is_done_exactly():
    X, Y = factor_data(40, 30, 3)
    compare(X[:, :1] + 1e-5 * X, Y, n_components=3, lambda_grid=[1e-7 * k for k in range(8)])
    X[3, :10], Y[5, 0] = 1e25, 1e4
    compare(X, Y, n_components=2)


@pytest.mark.parametrize("name", ["gasoline", "nutrimouse", "liver", "tcga"])
def test_real_data_keep_the_model(name):
    compare(*read_blocks(name), n_bootstrap=6, max_components=2)


def test_late_components_of_weak_data_keep_the_curves():
    # Their matrices fall into small blocks, which nearly tie over several thresholds.
    X, Y = (np.load(path("real/mice.npz"))[block].astype(float) for block in "XY")
    options = {"n_bootstrap": 50, "lambda_grid": 100, "max_components": 6, "random_state": 1}
    compare(X, Y, criterion="q2", **options)


@pytest.mark.parametrize("is_honest", [True, False])
def test_the_choice_survives_a_poor_estimate(is_honest, monkeypatch):
    statistics = RowThresholdFits.statistics

    def estimate(self, batch, path, thresholds, rough):
        found = statistics(self, batch, path, thresholds, False)
        if not rough:
            return found
        noise = 0.01 * torch.arange(len(thresholds)).add(1).sin()
        found[2:5] += noise
        return torch.cat([found, torch.full_like(found[:1], 0.5 if is_honest else 1e-7)])

    X, Y = factor_data(40, 30, 3)
    model = DDSPLS(n_components=2, criterion="q2", random_state=0)
    expected = DDSPLS(n_components=2, criterion="q2", random_state=0).fit(X, Y)
    monkeypatch.setattr(RowThresholdFits, "statistics", estimate)
    assert_same_model(model.fit(X, Y), expected)


@pytest.mark.parametrize(
    ("shape", "noise", "count", "seed"),
    [
        ((30, 60, 3), 2.0, 6, 0),
        ((40, 50, 9), 0.5, 6, 0),
        ((30, 40, 70), 2.0, 40, 0),
        ((30, 40, 70), 2.0, 40, 14),
        ((30, 80, 50), 4.0, 12, 2),
        ((300, 100, 40), 0.5, 40, 0),
        ((300, 100, 40), 0.5, 20, 22),
    ],
    ids=str,
)
def test_margins_cover_the_errors(shape, noise, count, seed, monkeypatch):
    # With many responses, some resamples of these data have two singular values that nearly tie.
    evaluate, shares = ThresholdTrials._evaluate, []

    def checked(self, path, kind):
        trial = evaluate(self, path, kind)
        exact = self._exact(trial, path, np.ones(len(trial.lambdas), bool))
        moved, kept = trial.statistics - exact.statistics, trial.errors.max(0) < 1
        errors = np.abs(np.stack([moved[0] - moved[2], moved[2], moved[3]]).mean(1))
        shares.extend((errors / (trial.margins[[0, 0, 1]] + 1e-12))[:, kept].ravel())
        return trial

    monkeypatch.setattr(row_sweep, "ROUGH_FROM", 0)
    monkeypatch.setattr(ThresholdTrials, "_evaluate", checked)
    model = DDSPLS(criterion="q2", max_components=4, n_bootstrap=count, random_state=seed)
    model.fit(*factor_data(*shape, seed, noise=noise))
    assert 0.01 < max(shares) < 1
    assert rules.CURVE_ERROR == STATED
