import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from torch.testing import assert_close

from torch_ddspls import (
    DDSPLS,
    PLS,
    SCGLR,
    DDSPLSClassifier,
    PanelGLMM,
    cross_validate,
    permutation_test,
)
from torch_ddspls._validation.adapter import EstimatorAdapter
from torch_ddspls._validation.data import ValidationData
from torch_ddspls._validation.schemes import choose_scheme
from torch_ddspls.datasets import make_latent

X, Y = make_latent(30, 80, random_state=0)
ROW = torch.arange(30)
GROUPS = torch.arange(8).repeat_interleave(torch.tensor([2, 2, 3, 3, 3, 5, 5, 7]))


def p_values(draw, count, **options):
    """With 4 permutations, noise gives each of 0.2, 0.4, … 1 equally often."""
    random = np.random.default_rng(0)
    tests = (
        permutation_test(PLS(1), *draw(random), 4, folds=2, random_state=seed, **options)
        for seed in range(count)
    )
    return np.array([test.p_value for test in tests])


def test_noise_gives_uniform_p_values():
    found = p_values(lambda random: (random.normal(size=(16, 5)), random.normal(size=16)), 60)
    counts = np.bincount((5 * found).round().astype(int), minlength=6)[1:]
    assert np.square(counts - 12).sum() / 12 < 13.3  # the 99% point of χ² with 4 degrees


@pytest.mark.parametrize("noise", [0, 0.1], ids=["constant Y", "varying Y"])
def test_replicates_of_noise_are_significant_only_if_their_groups_are_ignored(noise):
    groups = np.arange(10).repeat([3, 3, 3, 3, 3, 4, 4, 4, 4, 4])

    def draw(random):
        x, y = random.normal(size=(10, 20))[groups], random.normal(size=10)[groups]
        return x + 0.1 * random.normal(size=x.shape), y + noise * random.normal(size=y.shape)

    assert 0.42 < p_values(draw, 24, groups=groups).mean() < 0.78  # 0.6 ± 3 standard errors
    assert p_values(draw, 6).mean() < 0.3


@pytest.mark.filterwarnings("error", "ignore::torch_ddspls.UnderfitWarning")
def test_a_signal_is_found_and_each_permutation_is_tuned_anew():
    seen = []

    class Spy(DDSPLS):
        def fit(self, X, Y):
            seen.append((self.lambdas, self._fitted, X.index.equals(Y.index)))
            return super().fit(X, Y)

    model = Spy(n_bootstrap=8, lambda_grid=10, random_state=0)
    frames = pd.DataFrame(X.numpy()), pd.DataFrame(Y.numpy())
    test = permutation_test(model, *frames, n_permutations=4, folds=3)
    assert seen == [(None, False, True)] * 15
    assert (test.p_value, test.scheme, test.scoring) == (0.2, "rows", "r2")
    assert test.statistic == pytest.approx(float(cross_validate(model, *frames, 3).r2.mean()))
    assert "fits of permuted data: No component was built" in test.null_warnings[0]
    assert test.summary()["null"]["statistic"][-1] == float(test.null_statistics.max())
    (ax,) = test.plot().axes
    assert sum(bar.get_height() for bar in ax.patches) == 4
    assert ax.lines[0].get_xdata()[0] == test.statistic
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_ties_count_against_the_model(dtype):
    test = permutation_test(DDSPLS([2.0], dtype=dtype), X, Y, 3, folds=ROW % 3)
    assert test.p_value == 1
    assert test.null_statistics.dtype == dtype


@pytest.mark.parametrize("scoring", [None, "accuracy", "auc"])
def test_classes_and_seeds(scoring):
    model, y = DDSPLSClassifier([0.2]), np.where(Y[:, 0] > 0, "up", "down")
    blocks = {"a": X[:, :9], "b": X[:, 9:]}
    test, again = (
        permutation_test(model, data, y, 3, folds=2, scoring=scoring, random_state=0)
        for data in (X, blocks)
    )
    assert_close(test.null_statistics, again.null_statistics)
    assert test.statistic == getattr(test.cross_validation, scoring or "balanced_accuracy")
    assert test.p_value == (1 + int((test.null_statistics >= test.statistic).sum())) / 4


@pytest.mark.parametrize(("model", "y"), [(PLS(2), Y), (DDSPLSClassifier([0.2]), GROUPS % 2)])
def test_no_tensor_is_made_on_the_default_device(model, y):
    expected = permutation_test(model, X, y, 2, folds=2, groups=GROUPS, random_state=0)
    with torch.device("meta"):
        found = permutation_test(model, X, y, 2, folds=2, groups=GROUPS, random_state=0)
    assert_close(found.null_statistics, expected.null_statistics)


def test_missing_cells_of_y_stay_with_y():
    y = Y.clone()
    y[::3, 0] = torch.nan
    test = permutation_test(PLS(2, missing="model"), X, y, 4, folds=3, random_state=0)
    assert test.p_value == 0.2
    assert test.null_statistics.isfinite().all()


def permutations(model, y, within_groups=False, **arguments):
    """The scheme, and the arguments after each of some permutations. X holds its row's number."""
    data = ValidationData.read(EstimatorAdapter(model), ROW[:, None], y, arguments)
    scheme, generator = choose_scheme(data, within_groups), torch.Generator().manual_seed(0)
    return scheme.name, [scheme.permuted(data, generator) for _ in range(30)]


def test_groups_of_any_size_exchange_a_constant_y_with_its_trials():
    name, drawn = permutations(SCGLR(), GROUPS, groups=GROUPS, trials=GROUPS + 9)
    assert name == "groups"
    for rows in drawn:
        assert rows["X"][:, 0].equal(ROW)
        assert rows["trials"].equal(rows["Y"] + 9)
        assert len(rows["Y"].unique()) == len(rows["Y"].unique_consecutive()) == 8
    assert len({int(rows["Y"][0]) for rows in drawn}) > 5


def test_a_varying_y_leaves_each_group_of_x_whole():
    for y, extra in ((Y, {}), (GROUPS, {"covariates": Y})):
        name, drawn = permutations(SCGLR(), y, groups=GROUPS, **extra)
        orders = torch.stack([rows["X"][:, 0] for rows in drawn])
        assert name == "groups and rows"
        assert (orders.sort().values == ROW).all()
        for sources in GROUPS[orders]:
            assert sources.unique_consecutive(return_counts=True)[1].equal(GROUPS.bincount())
        assert set(orders[:, 0].tolist()) == {0, 1, 2, 3}


def test_groups_that_all_differ_in_size_keep_their_rows():
    assert permutations(PLS(), Y, groups=(ROW > 4).long() + (ROW > 14))[0] == "rows within groups"


def test_within_groups_and_rows_of_weight_zero():
    _, drawn = permutations(PLS(), Y, True, groups=GROUPS, sample_weight=ROW % 5)
    orders = torch.stack([rows["X"][:, 0] for rows in drawn])
    assert (GROUPS[orders] == GROUPS).all()
    assert (orders[:, ::5] == ROW[::5]).all()
    assert len(orders[:, -1].unique()) > 3


def test_a_panel_exchanges_whole_series():
    groups, dates = ROW // 5, (ROW * 3 + ROW // 5) % 5 + (ROW >= 20)
    name, drawn = permutations(PanelGLMM(), Y[:, 0], groups=groups, dates=dates)
    orders = torch.stack([rows["X"][:, 0] for rows in drawn])
    assert name == "series"
    assert (dates[orders] == dates).all()
    sources = groups[orders].view(-1, 6, 5)
    assert (sources == sources[..., :1]).all()
    assert set(sources[:, 0, 0].tolist()) == {0, 1, 2, 3}


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_permutations": 0}, "at least 1"),
        ({"scoring": "auc"}, "scoring.*'r2'"),
        ({"within_groups": True}, "needs groups"),
        ({"within_groups": True, "groups": GROUPS, "Y": GROUPS}, "Y is constant within"),
        ({"model": PanelGLMM(), "groups": GROUPS, "dates": ROW}, "no two groups"),
        ({"Y": torch.ones(30)}, "nothing to test"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        permutation_test(**{"model": PLS(1), "X": X, "Y": Y} | changes)
