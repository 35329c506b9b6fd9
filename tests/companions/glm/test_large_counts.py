"""Large counts, exposures and trials: float32 gives the fit of float64."""

import pytest
import torch

from torch_ddspls import SCGLR, PanelGLMM

from .problems import close, draw, normal


def large(level, family="poisson", layout="balanced"):
    generator = torch.Generator().manual_seed(0)
    groups, dates = torch.arange(200) // 10, torch.arange(200) % 10
    X = normal(generator, 200, 20)
    if layout == "columns of the effects":
        X[:, 1], X[:, 2] = normal(generator, 20)[groups], normal(generator, 10)[dates]
    eta = X[:, 0] + 0.5 * normal(generator, 20)[groups] + 0.4 * normal(generator, 10)[dates]
    if layout == "growth":
        eta += 1.5 * (dates - 9)
    if layout == "overdispersed":
        eta += 0.3 * normal(generator, 200)
    dates = dates + {"gap": 2 * (dates > 4), "cohorts": 10 * (groups > 9)}.get(layout, 0)
    y = draw(generator, family, eta, torch.full_like(eta, level))
    data = {"groups": groups, "dates": dates} | ({"trials": level} if family == "binomial" else {})
    return X.float(), y.float(), data


def both(model, X, y, data, names):
    """The attributes `names` of the fit in each precision."""
    for dtype in (torch.float32, torch.float64):
        assert model.fit(X.to(dtype), y, **data).converged_
        assert model.coef_.dtype == dtype
        yield torch.cat([getattr(model, name).flatten() for name in names.split()])


def check_panel(model, *sample):
    names = "coef_ group_variance_ time_variance_ rho_ deviance_explained_"
    close(*both(model, *sample, names), 1e-3, 1e-3)


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize(
    ("family", "level"), [("poisson", 1e5), ("poisson", 1e7), ("binomial", 1e7)]
)
def test_a_panel(family, level, count):
    check_panel(PanelGLMM(count, family), *large(level, family))


@pytest.mark.parametrize("count", [None, 1])
@pytest.mark.parametrize("layout", ["gap", "cohorts", "growth", "overdispersed"])
def test_an_irregular_panel(layout, count):
    check_panel(PanelGLMM(count, "poisson"), *large(1e7, layout=layout))


@pytest.mark.parametrize("options", [{"penalty": 1}, {"n_components": 2}], ids=str)
def test_columns_that_vary_only_with_the_individual_or_the_date(options):
    check_panel(
        PanelGLMM(family="poisson", **options), *large(1e6, layout="columns of the effects")
    )


def test_a_large_exposure_changes_only_the_intercept():
    X, y, data = large(1e7)
    plain = PanelGLMM(family="poisson").fit(X, y, **data)
    rate = PanelGLMM(family="poisson").fit(X, y, **data, exposure=1e12)
    close(rate.coef_, plain.coef_, 1e-5)
    close(rate.intercept_ + torch.tensor(1e12).log(), plain.intercept_, 1e-3)


@pytest.mark.parametrize(
    ("family", "level"), [("poisson", 1e7), ("poisson", 1e12), ("binomial", 1e7)]
)
def test_scglr(family, level):
    X, y, data = large(level, family)
    del data["dates"]
    close(*both(SCGLR(2, family), X, y, data, "coef_ group_variance_ deviance_explained_"), 1e-3)


@pytest.mark.parametrize("loss", ["deviance", "pearson"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_held_out_loss_of_a_true_model_is_near_1(family, loss):
    generator = torch.Generator().manual_seed(0)
    X, size = normal(generator, 200, 2), torch.full((200,), 1e7, dtype=torch.float64)
    y = draw(generator, family, 0.2 * X.sum(1), size)
    data = {"trials" if family == "binomial" else "exposure": size}
    model = SCGLR(None, family, max_components=2, folds=3, loss=loss, random_state=0)
    single, double = (
        model.fit(X.to(dtype), y, **data).cross_validation_.loss[0, 2]
        for dtype in (torch.float32, torch.float64)
    )
    close(double, [1], 0.3)
    close(single, double, 0.01)


def test_rare_failures_in_many_trials():
    generator = torch.Generator().manual_seed(0)
    X = normal(generator, 200, 2)
    y = 1e7 - torch.poisson(2 * X[:, 0].exp(), generator=generator).float()
    close(*both(SCGLR(2, "binomial"), X, y, {"trials": 1e7}, "coef_ deviance_explained_"), 1e-3)
