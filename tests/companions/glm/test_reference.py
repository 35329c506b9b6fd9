"""The values of R's SCGLR routines, glm, lme4, glmmPQL and glmmTMB, at their stated tolerances."""

import pytest
import torch

from torch_ddspls import SCGLR, PanelGLMM

from ...reference import read_json
from .problems import FAMILIES, close, gap, standardize, stored

TIGHT = {"tol": 1e-10}
GROUPS = {"genus": None, "genus2": "inventory", "datagen": "group"}


def tensor(values):
    values = list(values.values()) if isinstance(values, dict) else values
    return torch.tensor(values, dtype=torch.float64)


def coefficients(model):
    """The intercept, then X, then the covariates: (q, 1 + p + r)."""
    return torch.cat([model.intercept_[:, None], model.coef_, model.covariate_coef_], 1)


def standard_fit(name, starts=None, **options):
    expected, columns = read_json("scglr/standard_criterion.json")[name], stored(name)
    settings = expected["settings"]
    X, Y = columns(*settings["x"]), columns(*settings["y"])
    data = {"covariates": columns(*settings["additional"])}
    if GROUPS[name]:
        data["groups"] = columns(GROUPS[name])[:, 0].long()
    model = SCGLR(
        settings["H"], "poisson", tradeoff=settings["s"], locality=settings["l"], **options
    )
    model.fit(X, Y, **data, exposure=columns("surface"), starts=starts)
    signs = (model.x_weights_ * tensor(expected["u"])).sum(0).sign()
    return model, signs, expected, X, data


def gamma(model, signs):
    intercept = model.intercept_ + model.coef_ @ model.x_mean_
    return torch.cat([intercept[:, None], model.y_loadings_ * signs, model.covariate_coef_], 1).T


def test_the_fixed_model_on_genus():
    model, signs, expected, _, _ = standard_fit("genus", **TIGHT)
    assert model.converged_
    close(model.x_weights_ * signs, expected["u"], 1e-5)
    close(gamma(model, signs), expected["gamma"], 1e-5)


@pytest.mark.parametrize("name", ["genus2", "datagen"])
def test_the_mixed_model(name):
    # The stored fourth component of datagen is the lower of two maxima, so it needs its start.
    u = tensor(read_json("scglr/standard_criterion.json")[name]["u"])
    starts = u + 0.01 if name == "datagen" else None
    model, signs, expected, X, data = standard_fit(name, starts, **TIGHT)
    assert model.converged_
    close(model.x_weights_ * signs, u, 1e-4)
    close(gamma(model, signs), expected["gamma"], 1e-3)
    close((model.coef_ * model.x_scale_).T, expected["beta_standardised"][1 : len(u) + 1], 1e-3)
    assert list(map(str, model.group_levels_)) == expected["group_levels"]
    close(model.group_effects_.T, expected["blup"], 1e-3)
    close(model.group_variance_, expected["group_variance"], 0, 1e-3)
    close(model.x_explained_variance_ratio_, expected["inertia"], 1e-4)
    close(model.predict(X, **data, link=True)[:5], expected["eta_conditional_first5"], 1e-3)


def test_the_default_starts_find_the_first_three_components_of_datagen_and_another_fourth():
    model, signs, expected, _, _ = standard_fit("datagen")
    u = tensor(expected["u"])
    close((model.x_weights_ * signs)[:, :3], u[:, :3], 1e-4)
    assert gap(model.x_weights_[:, 3] * signs[3], u[:, 3]) > 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_tolerance_is_closer_than_that_of_r(dtype):
    model, signs, expected, _, _ = standard_fit("genus", dtype=dtype)
    assert model.converged_
    close(model.x_weights_ * signs, expected["u"], 3e-4)


def test_cross_validation_on_genus_is_near_that_of_r():
    # R has another criterion and standardizes once, so only the model without X is the same.
    expected, columns = read_json("scglr/genus_scglr.json"), stored("genus")
    settings = read_json("scglr/standard_criterion.json")["genus"]["settings"]
    model = SCGLR(
        None, "poisson", max_components=4, loss="pearson", folds=torch.arange(1000) % 5
    ).fit(
        columns(*settings["x"]),
        columns(*settings["y"]),
        covariates=columns(*settings["additional"]),
        exposure=columns("surface"),
    )
    found, expected = model.cross_validation_, expected["cross_validation"]
    close(found.loss[0, 0], tensor(expected["loss"])[:, 0], 0, 2e-3)
    close(found.criterion[0], expected["mean_log_loss"], 0.01)
    assert model.n_components_ == tensor(expected["mean_log_loss"]).argmin()


def four_families():
    columns = stored("families")
    data = {
        "covariates": columns("a"),
        "trials": columns("trials"),
        "exposure": columns("exposure"),
    }
    X = columns(*(f"x{j}" for j in range(1, 13)))
    Y = columns("y_gauss", "y_bern", "y_binom", "y_pois")
    return X, Y, data, columns("group"), read_json("scglr/families_unregularised.json")


@pytest.mark.parametrize(("tradeoff", "locality", "tau"), [(0.5, 1, 1), (0.2, 4, 0.5), (1, 2, 1)])
def test_all_components_give_glm(tradeoff, locality, tau):
    X, Y, data, _, expected = four_families()
    model = SCGLR(12, FAMILIES, tradeoff=tradeoff, locality=locality, tau=tau, **TIGHT)
    model.fit(X, Y, **data)
    for family, row in zip(FAMILIES, coefficients(model), strict=True):
        close(row, tensor(expected["glm"][family]["beta"]), 1e-6)
    close(240 * model.dispersion_[0], expected["glm"]["gaussian"]["deviance"], 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_component_of_pure_fit_gives_glm(family):
    X, Y, data, _, expected = four_families()
    keys = {"binomial": ["trials"], "poisson": ["exposure"]}.get(family, [])
    data = {key: data[key] for key in ["covariates", *keys]}
    model = SCGLR(1, family, tradeoff=0, **TIGHT).fit(X, Y[:, FAMILIES.index(family)], **data)
    close(coefficients(model)[0], tensor(expected["glm"][family]["beta"]), 1e-6)


def test_all_components_with_groups_give_lmer_and_pql_and_approach_glmer():
    X, Y, data, groups, expected = four_families()
    model = SCGLR(12, FAMILIES, locality=4, **TIGHT).fit(X, Y, **data, groups=groups)
    beta, lmer = coefficients(model), expected["lme4"]["gaussian"]
    close(beta[0], tensor(lmer["beta"]), 1e-6)
    close([model.group_variance_[0], model.dispersion_[0]], tensor(lmer["variance"]), 1e-6)
    close(model.group_effects_[0], lmer["blup"]["group"], 1e-6)
    for k, family in enumerate(FAMILIES[1:], 1):
        pql, glmer = expected["pql"][family], expected["lme4"][family]
        close(beta[k], tensor(pql["beta"]), 1e-4)
        close(model.group_variance_[k], pql["variance"], 1e-4)
        close(beta[k], tensor(glmer["beta"]), 0.05)
        close(model.group_variance_[k], glmer["variance"]["group"], 0, 0.2)


def grunfeld():
    columns = stored("grunfeld")
    index = {"groups": columns("firm")[:, 0].long(), "dates": columns("year")[:, 0].long()}
    return columns("value", "capital"), columns("inv")[:, 0], index


def test_grunfeld_with_firms_gives_lmer():
    (X, y, index), expected = grunfeld(), read_json("scglr/grunfeld_fits.json")["lmer_firm"]
    model = SCGLR(2, **TIGHT).fit(X, y, groups=index["groups"])
    close(coefficients(model)[0], tensor(expected["beta"]), 0, 1e-4)
    variances = torch.cat([model.group_variance_, model.dispersion_])
    close(variances, tensor(expected["variance"]), 0, 1e-4)
    close(model.group_effects_[0], expected["blup"]["firm"], 0, 1e-4)


def test_grunfeld_with_firms_and_independent_years_gives_lmer():
    (X, y, index), expected = grunfeld(), read_json("scglr/grunfeld_fits.json")["lmer_firm_year"]
    model = PanelGLMM(penalty=0, rho=0, **TIGHT).fit(X, y, **index)
    close(coefficients(model)[0], tensor(expected["beta"]), 0, 1e-4)
    variances = torch.cat([model.time_variance_, model.group_variance_, model.dispersion_])
    close(variances, tensor(expected["variance"]), 0, 1e-4)
    close(model.group_effects_[0], expected["blup"]["firm"], 0, 1e-4)


def check_variances_and_effects(model, expected, atol=1e-4):
    assert model.converged_
    close(model.group_variance_[0], expected["individual_variance"], atol)
    close(model.time_variance_[0], expected["time_innovation_variance"], atol)
    close(model.rho_[0], expected["rho"], atol)
    close(model.dispersion_[0], expected["residual_variance"] or 1, atol)
    close(model.group_effects_[0], expected["blup_individual"], atol)
    close(model.time_effects_[0], expected["blup_time"], atol)


UNREGULARIZED = pytest.mark.parametrize(
    "options", [{"penalty": 0}, {"n_components": 1, "tradeoff": 0}], ids=["ridge", "components"]
)


@UNREGULARIZED
@pytest.mark.parametrize("case", ["ar1_hundreds", "ar1_log", "ar1_log_before_1950"])
def test_grunfeld_gives_glmmtmb(case, options):
    (X, y, index), expected = grunfeld(), read_json("scglr/grunfeld_fits.json")[case]
    X, y = (X / 100, y / 100) if case == "ar1_hundreds" else (X.log(), y.log())
    past = index["dates"] < (1950 if "1950" in case else 2000)
    model = PanelGLMM(**options).fit(X[past], y[past], **{k: v[past] for k, v in index.items()})
    close(coefficients(model)[0], tensor(expected["beta"]), 1e-4)
    check_variances_and_effects(model, expected)
    if "1950" in case:
        forecast = model.predict(X, **index)[~past]
        close(forecast, expected["forecast_1950_1954"], 1e-4)
        close((forecast - y[~past]).square().mean().sqrt(), expected["forecast_rmse"], 1e-4)


def test_grunfeld_in_raw_units_is_the_fit_in_hundreds():
    (X, y, index), expected = grunfeld(), read_json("scglr/grunfeld_fits.json")["ar1_hundreds"]
    model = PanelGLMM(penalty=0).fit(X, y, **index)
    close(model.coef_[0], tensor(expected["beta"])[1:], 1e-4)
    close(model.time_effects_[0] / 100, expected["blup_time"], 1e-4)


def simulated_panel(family):
    columns = stored("panel")
    y = columns("y_gauss" if family == "gaussian" else "y_pois")[:, 0]
    index = {"groups": columns("id"), "dates": columns("time")}
    return columns(*(f"x{j}" for j in range(1, 21))), y, index


@UNREGULARIZED
def test_the_gaussian_panel_gives_glmmtmb(options):
    X, y, index = simulated_panel("gaussian")
    expected = read_json("scglr/panel_fits.json")["gaussian"]
    model = PanelGLMM(**options).fit(X, y, **index)
    close(coefficients(model)[0], tensor(expected["beta"]), 1e-4)
    check_variances_and_effects(model, expected)


@UNREGULARIZED
def test_the_poisson_panel_approaches_glmmtmb(options):
    X, y, index = simulated_panel("poisson")
    expected = read_json("scglr/panel_fits.json")["poisson_laplace"]
    model = PanelGLMM(family="poisson", **options).fit(X, y, **index)
    close(coefficients(model)[0], tensor(expected["beta"]), 0.02)
    close(model.group_variance_[0], expected["individual_variance"], 0, 0.03)
    close(model.time_variance_[0], expected["time_innovation_variance"], 0, 0.03)
    close(model.rho_[0], expected["rho"], 1e-3)


REGULARIZED = {
    "unpenalised": {"penalty": 0},
    "ridge_lambda50": {"penalty": 50},
    "ridge_gcv": {},
    "sc_H1_l4_s095": {"n_components": 1, "locality": 4, "tradeoff": 0.95},
}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("case", REGULARIZED)
def test_the_panel_gives_the_stored_em(family, case):
    X, y, index = simulated_panel(family)
    expected = read_json("scglr/panel_em.json")[family][case]
    model = PanelGLMM(family=family, **REGULARIZED[case]).fit(standardize(X), y, **index)
    close(coefficients(model)[0], expected["beta_standardised"], 1e-4)
    check_variances_and_effects(model, expected)
    if "u" in expected:
        u = model.x_weights_[:, 0]
        close(u * (u @ tensor(expected["u"])).sign(), expected["u"], 1e-4)
    else:
        close(model.penalty_, expected["lambda"], 0, 0.01)
