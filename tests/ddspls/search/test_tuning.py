"""The search for thresholds: what it finds, and that it follows its rules."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import literal
from tests.ddspls.problems import assert_same_model, factor_data, small_latent
from tests.reference import read_blocks, read_json
from torch_ddspls import DDSPLS, FitWarning, functional
from torch_ddspls._inputs.splits.resampling import draw_counts, make_generator
from torch_ddspls._runtime import progress
from torch_ddspls.datasets import make_latent

quiet = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def test_recovers_the_latent_model(device):
    exact, q2 = 0, []
    for seed in range(10):
        X, Y = make_latent(200, 1000, random_state=seed, device=device)
        model = DDSPLS(random_state=seed).fit(X, Y)
        single = DDSPLS(random_state=seed).fit(X.float(), Y.float())
        assert single.x_support_.equal(model.x_support_)
        assert single.coef_.dtype == torch.float32
        exact += (
            model.n_components_ == 2
            and model.x_support_.nonzero().flatten().tolist() == list(range(75))
            and model.y_support_.tolist() == [True, True, False]
        )
        q2.append(float(model.q2_[-1]))
    assert exact >= 8
    assert np.mean(q2) == pytest.approx(0.60, abs=0.02)


def test_the_latent_data_have_the_stated_moments():
    X, Y = make_latent(100_000, 101, random_state=0)
    assert_close(torch.cat([X, Y], 1).var(0), torch.ones(104).double(), atol=0.03, rtol=0)
    found = torch.cat([X[:, [0, 49, 50, 74, 75, 100]], Y], 1).T.corrcoef()[6:, :6]
    same, mixed = 0.95**2, 0.95**2 * 0.1**0.5
    expected = [[same, same, mixed, mixed, 0, 0], [mixed, mixed, same, same, 0, 0], [0] * 6]
    assert_close(found, torch.tensor(expected).double(), atol=0.015, rtol=0)


@pytest.mark.parametrize("criterion", ["gap", "q2", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_builds_nothing_on_noise(seed, criterion):
    generator = torch.Generator().manual_seed(seed)
    X, Y = torch.randn(100, 300, generator=generator), torch.randn(100, 3, generator=generator)
    with pytest.warns(FitWarning, match="predicts the mean"):
        model = DDSPLS(criterion=criterion, random_state=seed).fit(X, Y)
    assert model.n_components_ == 0
    assert not model.x_support_.any()
    assert not model.y_support_.any()
    assert_close(model.predict(X), Y.mean(0).expand(100, 3))
    assert model.transform(X).shape == (100, 0)


@quiet
@pytest.mark.parametrize("name", ["gasoline", "nutrimouse", "liver"])
@pytest.mark.parametrize(
    ("criterion", "peer", "margin"), [("gap", "r_ddspls", 0.02), ("auto", "sklearn_pls_cv", 0.03)]
)
def test_held_out_accuracy(name, criterion, peer, margin):
    X, Y = read_blocks(name)
    recorded = read_json("ddspls/held_out.json")[name]
    scores = []
    for fold in range(4):
        test = torch.tensor(recorded["fold"]) == fold
        model = DDSPLS(criterion=criterion, random_state=0).fit(X[~test], Y[~test])
        errors = (Y[test] - model.predict(X[test]), Y[test] - Y[~test].mean(0))
        rss, tss = ((error / Y[~test].std(0)).square().sum() for error in errors)
        scores.append(float(1 - rss / tss))
    assert np.mean(scores) >= recorded[peer] - margin


def literal_gap_search(X, Y, resamples, size, min_built, min_effect):
    def largest(path):
        x, y = literal.fit(X, Y, path).deflated
        return np.abs(y.T @ x).max() / (len(X) - 1)

    grid, path, before = np.linspace(0, largest([]), size), [], np.zeros((len(resamples), 1))
    while True:
        tried = grid[(grid < largest(path) - 1e-12) & (grid >= literal.noise_floor(X, Y, path))]
        s = literal.bootstrap_scores(X, Y, tried, resamples, path)
        gain = (s["q2"] - before) * s["built"]
        good = (s["q2_component"].mean(0) > 1e-14) & (s["built"].mean(0) >= min_built)
        good &= gain.mean(0) > min_effect * gain.std(0, ddof=1)
        if not good.any():
            return path, before.mean()
        if min_built and (good & s["built"].all(0)).any():
            good &= s["built"].all(0)
        best = np.where(good, (s["r2"] - s["q2"]).mean(0), np.inf).argmin()
        path, before = [*path, tried[best]], s["q2"][:, [best]]


@pytest.mark.parametrize("guards", [(0.9, 0.4), (0.0, 0.0)])
@pytest.mark.parametrize("seed", range(3))
def test_gap_search_equals_a_literal_one(seed, guards):
    X, Y = factor_data(40, 25, 4, seed)
    resamples = functional.draw_resamples(40, 10, random_state=seed)
    path, q2 = literal_gap_search(X.numpy(), Y.numpy(), resamples, 15, *guards)
    model = DDSPLS(lambda_grid=15, min_built=guards[0], min_effect=guards[1])
    model.fit(X, Y, resamples=resamples)
    assert len(path) > 0
    np.testing.assert_allclose(model.lambdas_, path, atol=1e-12)
    assert float(model.q2_[-1]) == pytest.approx(q2, abs=1e-8)
    assert_close(model.coef_, DDSPLS(model.lambdas_).fit(X, Y).coef_)


def test_curves_and_stability_describe_the_resamples():
    X, Y = factor_data(40, 25, 4)
    resamples = functional.draw_resamples(40, 12, random_state=3)
    model = DDSPLS(n_bootstrap=12, random_state=3).fit(X, Y)
    assert model.n_components_ >= 2
    curve = model.tuning_.curves[1]
    scores = functional.bootstrap_scores(X, Y, curve.lambdas, resamples, model.lambdas_[:1])
    assert_close(curve.q2, scores.q2.mean(0))
    assert_close(curve.gap_sd, (scores.r2 - scores.q2).std(0))
    assert_close(curve.proportion, (scores.q2_component > 0).double().mean(0))
    assert curve.floor == pytest.approx(float(functional.noise_floor(X, Y, model.lambdas_[:1])))

    fits = functional.fit_ddspls(X[resamples], Y[resamples], model.lambdas_)
    signs = torch.where((fits.x_weights * model.x_weights_).sum(1, keepdim=True) < 0, -1, 1)
    stability = model.stability_
    assert_close(stability.coef_mean, fits.coef.mean(0))
    assert_close(stability.coef_sd, fits.coef.std(0))
    assert_close(stability.x_weights_mean, (fits.x_weights * signs).mean(0))
    assert_close(stability.x_weights_sd, (fits.x_weights * signs).std(0))
    assert_close(stability.x_frequency, (fits.coef != 0).any(1).double().mean(0))
    assert_close(stability.y_frequency, (fits.coef != 0).any(2).double().mean(0))


def test_q2_looks_three_components_past_its_best():
    X, Y = small_latent(100)
    model = DDSPLS(criterion="q2", lambda_floor=0, random_state=0).fit(X, Y)
    curves = model.tuning_.curves
    assert len(curves) == model.n_components_ + 3
    assert float(model.q2_[-1]) == max(float(curve.q2[curve.chosen]) for curve in curves)
    assert curves[0].chosen == int(curves[0].q2.masked_fill(~curves[0].admissible, -1).argmax())


def test_auto_is_sparse_where_it_can_be_and_dense_where_it_must():
    sparse = DDSPLS(criterion="auto", random_state=0).fit(*make_latent(200, 300, random_state=0))
    assert (sparse.tuning_.rule, int(sparse.x_support_.sum())) == ("gap", 75)
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(150, 60, generator=generator)
    dense = DDSPLS(criterion="auto", random_state=0).fit(X, X.sum(1))
    found = dense.tuning_.q2_by_rule
    assert dense.tuning_.rule == "dense"
    assert 1.02 * (1 - found["dense"]) < 1 - max(found["gap"], found["q2"])
    assert not dense.lambdas_.any()
    assert dense.stability_.x_frequency.min() == 1


@pytest.mark.parametrize("criterion", ["gap", "q2", "auto"])
def test_fixed_count_goes_past_the_admissible(criterion):
    X, Y = small_latent()
    model = DDSPLS(n_components=6, max_components=2, criterion=criterion, random_state=0).fit(X, Y)
    assert model.n_components_ == 6
    assert (model.transform(X).std(0) > 0.01).all()


def test_fixed_count_with_a_grid_that_is_too_high():
    model = DDSPLS(n_components=3, lambda_grid=[0.7], random_state=0).fit(*small_latent())
    assert model.lambdas_.tolist() == [0.7, 0.7, 0.0]


def test_grid_floor_and_limits():
    X, Y = small_latent(100)

    def first(**options):
        return DDSPLS(random_state=0, **options).fit(X, Y).tuning_.curves[0].lambdas.tolist()

    assert first(lambda_grid=[0.5, 0.01, 2.0]) == [0.01, 0.5]
    assert first(lambda_grid=[0.5, 0.01], lambda_floor=0.1) == [0.5]
    assert first(lambda_floor=0)[0] == 0
    assert first()[0] >= float(functional.noise_floor(X, Y))
    model = DDSPLS(max_components=1, random_state=0).fit(X, Y)
    assert model.n_components_ == 1
    assert "max_components" in model.tuning_.stop_reason
    with pytest.warns(FitWarning, match="min_q2"):
        DDSPLS(min_q2=0.9, random_state=0).fit(X, Y)


@quiet
def test_groups_stop_leakage_between_replicates():
    generator = torch.Generator().manual_seed(0)
    subjects, leaky, grouped = torch.arange(20).repeat_interleave(5), [], []
    for _ in range(8):  # among 20 subjects, one data set can correlate by chance
        X = torch.randn(20, 200, generator=generator)[subjects]
        X += 0.01 * torch.randn(100, 200, generator=generator)
        y = torch.randn(20, generator=generator)[subjects]
        model = DDSPLS(n_components=2, criterion="q2", random_state=0)
        leaky.append(float(model.fit(X, y).q2_[-1]))
        grouped.append(float(model.fit(X, y, groups=[f"s{n}" for n in subjects]).q2_[-1]))
    assert min(leaky) > 0.5
    assert np.mean(grouped) < 0


def test_weights_equal_rows_repeated_within_groups():
    X, Y = small_latent()
    weights = torch.arange(60) % 4
    rows = torch.arange(60).repeat_interleave(weights)
    assert_same_model(
        DDSPLS(random_state=0).fit(X, Y, sample_weight=weights),
        DDSPLS(random_state=0).fit(X[rows], Y[rows], groups=rows),
    )


def test_every_resample_leaves_a_row_out():
    counts = draw_counts(3, 500, make_generator(0))
    assert (counts.sum(1) == 3).all()
    assert (counts.amin(1) == 0).all()


@pytest.mark.parametrize("criterion", ["gap", "auto"])
def test_same_model_for_any_memory_and_thread_count(criterion):
    X, Y = small_latent()
    options = {"criterion": criterion, "max_components": 5, "n_bootstrap": 12, "random_state": 7}
    before, threads = torch.get_rng_state(), torch.get_num_threads()
    model = DDSPLS(**options).fit(X, Y)
    assert torch.get_rng_state().equal(before)
    try:
        torch.set_num_threads(threads % 2 + 1)
        other = DDSPLS(**options, max_memory=400_000).fit(X, Y)
    finally:
        torch.set_num_threads(threads)
    assert_same_model(model, other)
    assert_close(other.stability_.coef_sd, model.stability_.coef_sd)


def test_seeding():
    X, Y = small_latent()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        first, later = DDSPLS().fit(X, Y), DDSPLS().fit(X, Y)
        torch.manual_seed(1)
        assert_same_model(DDSPLS().fit(X, Y), first)
    assert first.q2_[0] != later.q2_[0]
    by_generator = DDSPLS(random_state=torch.Generator().manual_seed(5)).fit(X, Y)
    assert_same_model(by_generator, DDSPLS(random_state=np.int64(5)).fit(X, Y))


@pytest.mark.parametrize(
    ("option", "wait", "shown"),
    [(True, 99, True), (False, 0, False), (None, 99, False), (None, 0, True)],
)
def test_progress_bar(option, wait, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", wait)
    DDSPLS(progress=option, random_state=0).fit(*small_latent())
    assert ("Component 2" in capsys.readouterr().err) == shown
