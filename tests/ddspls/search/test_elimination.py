"""Backward elimination against a literal loop, with every operator, on rows and on buckets."""

from dataclasses import astuple
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.ddspls.kernels.test_scale import Calls, peak_bytes
from tests.ddspls.problems import factor_data
from tests.ddspls.search import literal_elimination as literal
from torch_ddspls._ddspls.resampling import subspace
from torch_ddspls._ddspls.resampling.gram.data import GramData
from torch_ddspls._ddspls.resampling.rows import operators
from torch_ddspls._ddspls.resampling.rows.data import RowData
from torch_ddspls._ddspls.resampling.scheduler import Resamples
from torch_ddspls._ddspls.resampling.subset_fits import SubsetFits
from torch_ddspls._ddspls.search.elimination import EliminationPath
from torch_ddspls._ddspls.search.options import SearchOptions
from torch_ddspls._ddspls.streams.assignment import BucketAssigner
from torch_ddspls._ddspls.streams.stream import Layout, Stream
from torch_ddspls._inputs.splits.resampling import draw_counts
from torch_ddspls._inputs.training import read_training_data

FORMS = ("shared", "copied", "covariance", "kernel")
CASES = {  # n, p, q
    "wide": (36, 50, 3, SearchOptions(max_components=5)),
    "one response": (36, 14, 1, SearchOptions(max_components=4, max_features=6)),
    "more responses than columns": (36, 5, 8, SearchOptions()),
    "fixed": (36, 14, 2, SearchOptions(n_components=2, ridge=0.2)),
}


def draw(n, count, seed=0, **options):
    return draw_counts(n, count, torch.Generator().manual_seed(seed), **options)


def elimination_of(data, counts, options, max_memory=2**30):
    return EliminationPath(data, Resamples(counts, max_memory), options)


def row_data(X, Y, weights=None):
    return RowData(read_training_data(X, Y, weights))


def gram_data(X, Y, weights, groups):
    """Each of at most 32 groups has a bucket of its own."""
    training = read_training_data(X, Y, weights, groups)
    stream = Stream(Layout.of(training), BucketAssigner(32, 0), X)
    stream.add(training)
    return GramData(stream)


def eliminate_and_fit(X, Y, weights, counts, options, data=None, max_memory=2**30):
    elimination = elimination_of(data or row_data(X, Y, weights), counts, options, max_memory)
    found = elimination.search()
    return found, *elimination.finish(found)


@cache
def problem(case):
    """Rows in 12 groups, with weights, a constant column and one that is constant in some bags."""
    n, p, q, options = CASES[case]
    X, Y = factor_data(n, p, q, seed=3, noise=0.7)
    X[:, 1], X[:, 2] = 14.62, torch.arange(n) == 4
    Y[:, 2:3] = torch.arange(n)[:, None].square().sin()  # unrelated to X
    weights, groups = (torch.arange(n) % 3).double(), torch.arange(n) // 3
    counts = draw(n, 5, groups=groups, weights=weights)
    return X, Y, weights, counts, options, literal.elimination(X, Y, weights, counts, options)


def assert_literal(found, fit, summary, case, rows=slice(None)):
    X, Y, weights, _, _, expected = problem(case)
    assert_allclose([*map(astuple, found.steps)], [*map(astuple, expected.steps)], 1e-5, 1e-8)
    step, bags, kept = found.steps[found.chosen], expected.bags[found.chosen], found.responses
    assert fit.x_weights.any(1).nonzero()[:, 0].tolist() == expected.columns[found.chosen].tolist()

    spans, ridge = [bag.weights(step.n_components) for bag in bags], step.resample_ridge
    pairs = list(zip(bags, spans, strict=True))
    q2 = [[bag.q2(U[:, : r + 1], ridge, kept) for r in range(U.shape[1])] for bag, U in pairs]
    assert_allclose(summary.scores[[1, 3]], [np.mean(q2, 0), np.std(q2, 0, ddof=1)], 0, 1e-8)
    assert found.q2 == pytest.approx(np.mean(q2, 0)[-1])

    y_scale = Y.repeat_interleave(weights.long(), 0).std(0).numpy()
    coefs, squares = np.zeros((len(bags), X.shape[1], Y.shape[1])), []
    aligned = np.zeros((len(bags), X.shape[1], step.n_components))
    for coef, own, (bag, U) in zip(coefs, aligned, pairs, strict=True):
        standardized, errors = bag.regress(U, ridge)
        sd = bag.X[bag.inside][:, bag.columns].std(0, ddof=1)
        coef[bag.columns] = standardized * kept * y_scale / np.maximum(sd, 1e-9)[:, None]
        own[bag.columns] = U * np.sign((U * fit.x_weights.numpy()[bag.columns]).sum(0))
        squares.append(np.where(kept, errors, bag.regress(U[:, :0], 0)[1]) ** 2)
    stability = summary.stability
    assert_allclose(stability.coef_mean.T, coefs.mean(0), 1e-6, 1e-9)
    assert_allclose(stability.coef_sd.T, coefs.std(0, ddof=1), 1e-6, 1e-9)
    assert_allclose(stability.x_weights_mean, aligned.mean(0), 0, 1e-7)
    assert_allclose(stability.x_frequency, aligned.any(2).mean(0))
    outside = np.array([bag.outside > 0 for bag in bags])[..., None]
    seen = outside.any((0, 2))
    rms = np.sqrt((outside * squares).sum(0)[seen] / outside.sum(0)[seen]) * y_scale
    assert_allclose(summary.row_errors[seen[rows]], rms, 1e-6)


@pytest.mark.parametrize("form", [None, *FORMS])
@pytest.mark.parametrize("case", CASES)
def test_every_form_equals_the_literal_loop(case, form, monkeypatch):
    if form:
        monkeypatch.setattr(operators, "cheapest", lambda *_: (form, 0))
        monkeypatch.setattr(operators, "_CPU_TILE", 1)
    assert_literal(*eliminate_and_fit(*problem(case)[:5]), case)


@pytest.mark.parametrize("case", CASES)
def test_buckets_equal_the_literal_loop_on_groups(case):
    X, Y, weights, counts, options, _ = problem(case)
    data = gram_data(X, Y, weights, torch.arange(36) // 3)
    found = eliminate_and_fit(X, Y, weights, counts[:, 1::3], options, data)
    assert_literal(*found, case, rows=weights.numpy() > 0)


def test_batches_change_nothing(monkeypatch):
    sizes, bags = [], RowData.batch
    monkeypatch.setattr(RowData, "batch", lambda *a, **k: sizes.append(len(a[1])) or bags(*a, **k))
    assert_literal(*eliminate_and_fit(*problem("wide")[:5], max_memory=200_000), "wide")
    assert sizes[:3] == [2, 2, 1]
    with pytest.raises(ValueError, match=r"max_memory=1000 is too small.*needs about") as error:
        eliminate_and_fit(*problem("wide")[:5], max_memory=1000)
    needed = int(str(error.value).split("about ")[1].split()[0])
    assert_literal(*eliminate_and_fit(*problem("wide")[:5], max_memory=needed), "wide")


@pytest.mark.parametrize("shape", [(30, 1500, 1), (800, 30, 3), (30, 60, 50)], ids=str)
def test_memory_stays_within_the_budget(shape):
    X, Y = factor_data(*shape)
    limit = 2**21
    data = row_data(X, Y)
    counts = draw(len(X), 16)

    def work(max_memory):
        elimination = elimination_of(
            data, counts, SearchOptions(n_components=4, max_features=20), max_memory
        )
        elimination.finish(elimination.search())

    assert peak_bytes(lambda: work(limit)) <= limit < peak_bytes(lambda: work(2**30))


def test_float32_stays_float32():
    X, Y = (block.float() for block in factor_data(30, 80, 14))
    with Calls() as calls:
        eliminate_and_fit(
            X, Y, X.new_ones(30), draw(30, 3), SearchOptions(max_components=3, max_features=5)
        )
        row_data(X, Y).p_value(draw(30, 20))
    assert torch.float64 not in calls.dtypes


@pytest.mark.parametrize("shape", [(30, 60, 40), (60, 20, 30)])
def test_many_responses_give_nearly_the_literal_steps_in_every_form(shape, monkeypatch):
    assert shape[2] >= subspace.ROTATE_RESPONSES_FROM
    X, Y = factor_data(*shape, factors=6)
    counts, options, found = draw(len(X), 3), SearchOptions(max_components=8), []
    for form in FORMS:
        monkeypatch.setattr(operators, "cheapest", lambda *_, form=form: (form, 0))
        found.append(
            [*map(astuple, elimination_of(row_data(X, Y), counts, options).search().steps)]
        )
    assert_allclose(found, [found[0]] * len(FORMS), 1e-5, 1e-8)
    expected = literal.elimination(X, Y, np.ones(len(X)), counts, options).steps
    assert found[0][0][1] == pytest.approx(expected[0].q2, abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_components_beyond_the_rank_add_nothing(form, monkeypatch):
    """What is left of M is then rounding, whose Gram matrix need not even be symmetric."""
    monkeypatch.setattr(operators, "cheapest", lambda *_: (form, 0))
    X, Y = factor_data(14, 60, 4)
    fits = SubsetFits(row_data(X, Y), Resamples(draw(14, 300), 2**30), 2)
    q2 = fits.q2(0, 16, np.array([0, 0.1]))
    assert np.isfinite(q2).all()
    assert_allclose(q2[..., -1], q2[..., 11], 0, 1e-9)


def test_selecting_on_noise_does_not_raise_q2(monkeypatch):
    def mean_q2():
        generator, curves = torch.Generator().manual_seed(0), []
        for seed in range(8):
            X, Y = torch.randn(30, 151, generator=generator).double().split([150, 1], 1)
            options = SearchOptions(n_components=1, ridge=0.5)
            steps = elimination_of(row_data(X, Y), draw(30, 8, seed), options).search().steps
            curves.append([step.q2 for step in steps])
        return np.mean(curves, 0)

    assert mean_q2().max() < 0

    eliminate = SubsetFits.eliminate

    def leak(self, rule):  # all resamples take the columns that all rows would
        whole = SubsetFits(self._data, Resamples(self._data.whole, 2**30), 1)
        whole._n_steps, whole.sizes = self._n_steps[:1].clone(), self.sizes
        eliminate(whole, rule)
        self._n_steps[:] = whole._n_steps

    monkeypatch.setattr(SubsetFits, "eliminate", leak)
    assert mean_q2().max() > 0.4


def test_float32_resolves_spectra(device):
    """It promises directions with 1e-6 of the largest variance. These have about 1e-5."""
    axis, generator = torch.linspace(0, 1, 150).double(), torch.Generator().manual_seed(0)
    amounts = torch.randn(50, 10, generator=generator).double()
    peaks = (-(((axis - torch.linspace(0, 1, 10)[:, None]) / 0.18) ** 2)).exp()
    X = (amounts @ peaks + 1e-3 * torch.randn(50, 150, generator=generator)).to(device)
    variances = torch.linalg.svdvals((X - X.mean(0)) / X.std(0)).square()
    assert 1e-6 < variances[9] / variances[0] < 1e-4
    found = [
        elimination_of(
            row_data(X.to(dtype), amounts[:, 4:6].to(X).to(dtype)),
            draw(50, 6),
            SearchOptions(),
        )
        .search()
        .q2
        for dtype in (torch.float64, torch.float32)
    ]
    assert found[0] > 0.9
    assert found[1] == pytest.approx(found[0], abs=0.01)
