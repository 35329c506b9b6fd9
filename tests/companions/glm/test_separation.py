"""Responses that X separates: by chance, which a fit must resist, or truly, which it must say."""

import pytest
import torch

from torch_ddspls import SCGLR, FitWarning, PanelGLMM
from torch_ddspls._companions.glm.working import Working

from .problems import FAMILIES, close, draw, grouped, normal, take

SILENT = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")
ROWS = torch.arange(100)
GROUPS = {"groups": ROWS // 10}
INDEX = GROUPS | {"dates": ROWS % 10}
#: The family, the intercept and the slope of ten columns.
KINDS = {
    "classes": ("bernoulli", 0.0, 0.4),
    "rare classes": ("bernoulli", -2.8, 0.15),
    "two trials": ("binomial", 0.0, 0.8),
    "sparse counts": ("poisson", -3.3, 0.12),
}


def noisy(seed, kind="classes"):
    """100 rows of three bundles, one of which predicts y; and the true linear predictor."""
    generator, (family, intercept, slope) = torch.Generator().manual_seed(seed), KINDS[kind]
    factors = normal(generator, 100, 3).repeat_interleave(torch.tensor([15, 10, 5]), 1)
    X = (factors + normal(generator, 100, 30)) / 2**0.5
    eta = intercept + slope * X[:, 15:25].sum(1)
    size = torch.full_like(eta, 2 if family == "binomial" else 1)
    return X, draw(generator, family, eta, size), eta


@pytest.fixture
def unwatched(monkeypatch):
    """Call it to get the published iteration, with no remedy."""
    return lambda: monkeypatch.setattr(Working, "watch", lambda *_: None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("design", ["fixed", "mixed", "panel"])
@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_noisy_responses_get_moderate_coefficients(design, kind, dtype, unwatched):
    family = KINDS[kind][0]
    data = {"fixed": {}, "mixed": GROUPS, "panel": INDEX}[design]
    data = data | ({"trials": 2} if family == "binomial" else {})
    model = (PanelGLMM if design == "panel" else SCGLR)(2, family, tradeoff=0.5, dtype=dtype)
    limit = 2 if family == "poisson" else 5
    samples = [noisy(seed, kind)[:2] for seed in range(3)]
    for X, y in samples:
        assert model.fit(X, y, **data).converged_
        assert model.coef_.abs().max() < limit
    unwatched()
    assert any(model.fit(X, y, **data).coef_.abs().max() > limit for X, y in samples)


@SILENT
def test_noisy_classes_are_predicted_well_and_without_a_warning():
    X_new, y_new, _ = noisy(99)
    for seed in range(8):
        model = SCGLR(3, "bernoulli").fit(*noisy(seed)[:2])
        assert model.coef_.abs().max() < 5
        assert model.score(X_new, y_new) > 0


@pytest.mark.filterwarnings("error", "ignore:max_components=2 cuts")
def test_cross_validation_sees_the_signal(unwatched):
    X, y, _ = noisy(0)
    model = SCGLR(None, "bernoulli", max_components=2, folds=4, random_state=0)
    loss = model.fit(X, y).cross_validation_.loss[0, :, 0]
    assert model.n_components_ and (loss[1:] < loss[0]).all()
    unwatched()
    with pytest.warns(FitWarning):
        assert not model.fit(X, y).n_components_


@pytest.mark.parametrize("rule", ["a bundle", "a column", "a column, downwards"])
@pytest.mark.parametrize("kind", [SCGLR, PanelGLMM])
def test_true_separation_warns(kind, rule, dtype):
    X, _, eta = noisy(0)
    y = {"a bundle": eta > 0, "a column": X[:, 0] > 0, "a column, downwards": X[:, 0] < 0}[rule]
    model = kind(2, "bernoulli", tradeoff=0.5, dtype=dtype)
    with pytest.warns(FitWarning, match="Response 0 is separated"):
        model.fit(X, y, **(INDEX if kind is PanelGLMM else {}))
    assert model.converged_ and model.coef_.abs().max() < 5


@SILENT
def test_ties_do_not_pass_for_separation():
    X, y, _ = noisy(0)
    rows = y.argsort()
    SCGLR(2, "bernoulli").fit(torch.cat([X, torch.ones_like(X[:, :1])], 1)[rows], y[rows])


@pytest.mark.filterwarnings("error", "ignore:X has extreme values")
def test_well_posed_fits_are_left_alone(unwatched):
    X, Y, data = grouped()
    generator = torch.Generator().manual_seed(0)
    many = normal(generator, 4000, 3)
    steep = draw(generator, "bernoulli", 12 * many[:, 0], None)
    far = X.clone()
    far[Y[:, 1].argmax(), 1] = 1e4  # makes the slope for one standard deviation huge

    def fits():
        yield SCGLR(3, FAMILIES).fit(X, Y, **data).coef_
        yield SCGLR(2, "bernoulli").fit(many, steep).coef_
        yield SCGLR(2, "bernoulli").fit(far[:, :2], Y[:, 1]).coef_

    watched = list(fits())
    unwatched()
    assert all(a.equal(b) for a, b in zip(watched, fits(), strict=True))


def test_all_components_give_the_likelihood_with_pseudo_observations():
    X, y, _ = noisy(0)
    X, y, level = X[:30, 12:22], y[:30], (ROWS[:30] % 2).double()
    with pytest.warns(FitWarning, match="separated"):
        model = SCGLR(10, "bernoulli", tol=1e-10).fit(X, y, covariates=level)
    plain, fitted = (model.predict(X, count, covariates=level) for count in (0, 10))
    gain = 10 / 8 / (plain * (1 - plain)).sum()
    score = y - fitted + gain * (plain - fitted)
    close(score @ torch.cat([X, level[:, None], 1 - level[:, None]], 1), torch.zeros(12))


def test_a_steadied_fit_keeps_weights_as_rows_and_smaller_fits():
    X, y, eta = noisy(0)
    Y, weights = torch.stack([y, (eta / 4).exp().round()], 1), 1 + ROWS % 2
    rows, families = torch.repeat_interleave(weights), ["bernoulli", "poisson"]
    model = SCGLR(2, families, tradeoff=0.1, tol=1e-10)
    model.fit(X, Y, **GROUPS, sample_weight=weights)
    assert model.coef_.abs().max() < 5
    for count in (1, 2):
        other = SCGLR(count, families, tradeoff=0.1, tol=1e-10)
        close(other.fit(X[rows], Y[rows], **take(GROUPS, rows)).predict(X), model.predict(X, count))
