"""The public paths through the package, as functions of data on any device.

A new path needs one entry in `PATHS`. The mock device and `benchmarks/gpu.py` both run them all.
"""

import pickle
import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module

import numpy as np
import torch
from torch import Tensor, nn

import torch_ddspls as td
from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier, FastICA, PanelGLMM, functional

CPU, N = torch.device("cpu"), 48
QUICK = {
    "n_bootstrap": 8,
    "lambda_grid": 12,
    "max_components": 2,
    "random_state": 0,
    "progress": False,
}
Sparse, Classifier = partial(DDSPLS, **QUICK), partial(DDSPLSClassifier, **QUICK)
Predict = partial(Sparse, criterion="predict")


class Data:
    """A small problem, with all its tensors on one device."""

    def __init__(self, device, dtype=torch.float64, q=3):
        draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        T, row = draw(N, 2), torch.arange(N)
        X = T @ (draw(2, 40) * (torch.arange(40) < 20)) + 0.5 * draw(N, 40)
        Y = T @ draw(2, q) + 0.5 * draw(N, q)
        missing = (v.masked_fill(draw(v.shape) > 1.4, torch.nan) for v in (X, Y))
        reals = X, Y, *missing, 1.0 + row % 3, (Y / 2).exp().round()
        self.X, self.Y, self.X_missing, self.Y_missing, self.w, self.counts = (
            v.to(device, dtype) for v in reals
        )
        whole = row // 4, row % 4, (T[:, 0] > -0.4).long() + (T[:, 0] > 0.4), Y[:, 0] > 0
        self.groups, self.dates, self.labels, self.flags = (v.to(device) for v in whole)
        self.resamples = functional.draw_resamples(N, 6, random_state=0).to(device)
        self.device, self.dtype, self.y, self.few = device, dtype, self.Y[:, 0], self.X[:, 17:22]
        self.blocks = {"a": self.X[:, :10], "b": self.X[:, 10:]}
        self.arrays = X.numpy(), Y.numpy()
        halves = row[::2].to(device), row[1::2].to(device)
        self.pairs = [halves, halves[::-1]]
        self.index = {"groups": self.groups, "dates": self.dates}


def leaves(value, name=""):
    """What a result holds, by name."""
    if isinstance(value, nn.Module):
        value = {k: v for k, v in value.state_dict().items() if k != "header"}
    elif is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {name: value}
    return {k: v for key, item in value.items() for k, v in leaves(item, f"{name}/{key}").items()}


def assert_alike(found, expected, tolerance=1e-6):
    found, expected = leaves(found), leaves(expected)
    assert found.keys() == expected.keys(), f"only one has {found.keys() ^ expected.keys()}"
    for name, value in found.items():
        if value is None or isinstance(value, int | str):
            assert value == expected[name], f"{name} is {value}, and on the CPU {expected[name]}"
        elif isinstance(value, Tensor | np.ndarray | float):
            pair = [value, expected[name]]
            pair = [v.detach().cpu() if isinstance(v, Tensor) else v for v in pair]
            np.testing.assert_allclose(*pair, tolerance, tolerance, err_msg=name)


def fit_and_use(model, X, Y, **more):
    """Fit, and do what every supervised model can."""
    model.fit(X, Y, **more).summary().to_json()
    return model, model(X), model.transform(X), model.predict(X), model.to_linear()


def streamed(model, d, Y, **more):
    model.partial_fit(d.X[:24], Y[:24], sample_weight=d.w[:24] - 1, refit=False, **more)
    model = pickle.loads(pickle.dumps(model))
    model.load_moments(model.moments())
    return model.partial_fit(d.X[24:], Y[24:])


def encoded(model, d, wrap=lambda network: network):
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(40, 12), nn.Tanh()).to(d.device, d.dtype)
    X, Y = (torch.from_numpy(v).split(16) for v in d.arrays)  # a loader gives host tensors
    return model.fit_loader(list(zip(X, Y, strict=True)), wrap(encoder))


def fit_and_diagnose(model, d):
    model.fit(d.X, d.Y).fit(d.X, d.Y)
    return (
        *(model.predict_interval(d.X), model.outlier_distances(d.X), model.predict(d.arrays[0])),
        model.score(d.X, d.arrays[1], sample_weight=d.w),
        *(model.inverse_transform(model.transform(d.X)), model.to_linear("scores")),
    )


def gradient(loss, d):
    value = loss(X := d.X.clone().requires_grad_()).square().sum()
    value.backward()
    return value, X.grad


def adapted(name, d, y, method):
    model = getattr(import_module("torch_ddspls.sklearn"), name)(**QUICK, device=str(d.device)).fit(
        X := d.arrays[0], y, sample_weight=np.ones(N)
    )
    return getattr(model, method)(X), model.transform(X), model.score(X, y), model.coef_


def spoiled(values, where):
    values = values.clone()
    values[where] *= 1e4
    return values


def warned(action):
    """The result of an action that must warn, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    messages = [str(each.message) for each in caught if issubclass(each.category, td.FitWarning)]
    assert messages, "there was no warning"
    return result, messages


def summarized(result):
    result.summary().to_json()
    return result


STEPS = {"step_down": td.StepDown(3, 4), "folds": 2, "random_state": 0}
PATHS = {
    "gap": lambda d: fit_and_use(Sparse(), d.X, d.Y),
    "prune": lambda d: fit_and_use(Sparse(criterion="prune"), d.X, d.Y),
    "q2": lambda d: fit_and_use(Sparse(criterion="q2"), d.X, d.y),
    "auto": lambda d: fit_and_use(Sparse(criterion="auto", scale="auto"), d.X, d.Y),
    "lambdas": lambda d: fit_and_use(DDSPLS([0.3, 0.1], ridge=0.1), d.X, d.Y),
    "max_features": lambda d: fit_and_use(Sparse(criterion="prune", max_features=3), d.few, d.y),
    "small memory": lambda d: fit_and_use(Sparse(max_memory=2**18, ridge=0.1), d.X, d.Y),
    "weights, groups": lambda d: fit_and_use(
        Sparse(), d.X, d.Y, sample_weight=d.w, groups=d.groups
    ),
    "zero weights": lambda d: fit_and_use(Sparse(), d.X, d.Y, sample_weight=d.w - 1),
    "resamples": lambda d: fit_and_use(Sparse(), d.X, d.Y, resamples=d.resamples),
    "arrays": lambda d: Sparse(device=d.device).fit(*d.arrays, sample_weight=np.ones(N)),
    "classifier": lambda d: fit_and_use(Classifier(), d.X, d.labels, groups=d.groups),
    "classifier, prune": lambda d: fit_and_use(Classifier(criterion="prune"), d.few, d.flags),
    "classifier, score": lambda d: DDSPLSClassifier([0.2]).fit(d.X, d.labels).score(d.X, d.labels),
    "classifier, calibrated": lambda d: (
        Classifier().fit(d.X, d.labels, sample_weight=d.w).predict_proba(d.X)
    ),
    "classifier, ignored labels": lambda d: Classifier().fit(
        d.X, d.labels.where(d.dates > 0, -100)
    ),
    "predict": lambda d: fit_and_diagnose(Predict(), d),
    "predict, one response": lambda d: fit_and_use(Predict(scale="auto"), d.few, d.y),
    "predict, weights, groups": lambda d: fit_and_use(
        Predict(n_components=2), d.X, d.Y, sample_weight=d.w - 1, groups=d.groups
    ),
    "predict, max_features": lambda d: (
        Predict(max_features=4).fit(d.blocks, d.Y, resamples=d.resamples).compact()
    ),
    "predict, missing X": lambda d: fit_and_use(Predict(missing="mean"), d.X_missing, d.y),
    "predict, partial_fit": lambda d: streamed(Predict(), d, d.Y),
    "predict, classifier": lambda d: fit_and_use(Classifier(criterion="predict"), d.X, d.labels),
    "predict, two classes": lambda d: fit_and_use(
        Classifier(criterion="predict"), d.few, d.flags, sample_weight=d.w
    ),
    "predict, several labels": lambda d: fit_and_use(
        Classifier(criterion="predict"), d.X, (d.Y > 0).long()
    ),
    "extreme cell": lambda d: warned(lambda: DDSPLS([0.2]).fit(spoiled(d.X, (3, 2)), d.Y)),
    "extreme row": lambda d: warned(
        lambda: DDSPLS([0.2], missing="mean").fit(spoiled(d.X_missing, 5), d.Y)
    ),
    "extreme stream": lambda d: warned(
        lambda: DDSPLS([0.2]).partial_fit(d.X, spoiled(d.Y, (3, 2)))
    ),
    "far values": lambda d: warned(
        lambda: DDSPLS([0.2]).fit(d.X, d.Y).predict(spoiled(d.X, (3, 2)))
    ),
    "cap": lambda d: warned(lambda: Sparse(max_components=1).fit(d.X, d.X[:, :9] + d.X[:, 20:29])),
    "scores, one row": lambda d: DDSPLS([0.2], output="scores").fit(d.X, d.Y)(d.X[:1]),
    "layer features": lambda d: encoded(
        DDSPLS([0.2]), d, lambda network: td.LayerFeatures(network, ["0", "1"])
    ),
    "OOBLoss": lambda d: gradient(
        lambda X: td.OOBLoss(2, threshold=0.2, random_state=0).to(d.device, d.dtype)(X, d.Y), d
    ),
    "blocks": lambda d: fit_and_use(Sparse(), d.blocks, d.Y),
    "blocks, absent": lambda d: DDSPLS([0.2], missing="mean").fit(d.blocks, d.Y)(
        {"a": d.blocks["a"]}
    ),
    "missing X": lambda d: fit_and_use(Sparse(missing="model"), d.X_missing, d.Y),
    "missing Y": lambda d: fit_and_use(Sparse(missing="model"), d.X_missing, d.Y_missing),
    "missing Y, prune": lambda d: fit_and_use(
        Sparse(missing="model", criterion="prune"), d.few, d.Y_missing
    ),
    "gram": lambda d: fit_and_use(Sparse(solver="gram"), d.X, d.Y, groups=d.groups),
    "gram, prune": lambda d: fit_and_use(Sparse(solver="gram", criterion="prune"), d.few, d.Y),
    "partial_fit": lambda d: streamed(Sparse(decay=0.9), d, d.Y),
    "partial_fit, classes": lambda d: streamed(
        DDSPLSClassifier([0.2]), d, d.labels, classes=[0, 1, 2]
    ),
    "loader": lambda d: encoded(Sparse(), d),
    "loader, gram": lambda d: encoded(DDSPLS([0.2], solver="gram"), d),
    "compact": lambda d: Sparse().fit(d.blocks, d.Y).compact(),
    "intervals and outliers": lambda d: fit_and_diagnose(Sparse(keep_signs=True), d),
    "cross_validate": lambda d: summarized(
        td.cross_validate(Sparse(), d.X, d.Y, 2, groups=d.groups, sample_weight=d.w)
    ),
    "cross_validate, classes": lambda d: summarized(
        td.cross_validate(DDSPLSClassifier([0.2], random_state=0), d.X, d.flags, 2, repeats=2)
    ),
    "cross_validate, arrays": lambda d: td.cross_validate(
        DDSPLS([0.2], device=d.device), *d.arrays, d.dates
    ),
    "cross_validate, indices": lambda d: td.cross_validate(DDSPLS([0.2]), d.X, d.Y, d.pairs),
    "PLS, indices": lambda d: PLS(max_components=2, folds=d.pairs).fit(d.X, d.Y),
    "permutation_test, weights": lambda d: td.permutation_test(
        DDSPLSClassifier([0.2], random_state=0), d.X, d.flags, 2, folds=2, sample_weight=d.w
    ),
    "permutation_test": lambda d: summarized(
        td.permutation_test(DDSPLS([0.2], random_state=0), d.X, d.Y, 2, folds=2, groups=d.groups)
    ),
    "fit_ddspls": lambda d: gradient(lambda X: functional.fit_ddspls(X, d.Y, [0.2, 0.1]).coef, d),
    "oob_loss": lambda d: gradient(
        lambda X: functional.oob_loss(X, d.Y, [0.2], d.resamples.cpu(), ridge=0.1), d
    ),
    "bootstrap_scores": lambda d: functional.bootstrap_scores(d.X, d.Y, [0.1, 0.3], d.resamples),
    "noise_floor": lambda d: functional.noise_floor(d.X, d.Y, [0.2]),
    "fit_pls": lambda d: gradient(lambda X: functional.fit_pls(X, d.Y, 2).coef, d),
    "fit_ccr": lambda d: gradient(lambda X: functional.fit_ccr(X, d.y, 2).coef, d),
    "describe_variables": lambda d: functional.describe_variables(d.X, d.Y),
    "sklearn regressor": lambda d: adapted("DDSPLSRegressor", d, d.arrays[1], "predict"),
    "sklearn classifier": lambda d: adapted(
        "DDSPLSClassifier", d, d.arrays[1][:, 0] > 0, "predict_proba"
    ),
    "PLS": lambda d: fit_and_diagnose(PLS(max_components=3), d),
    "PLS, missing": lambda d: fit_and_use(
        PLS(max_components=2, missing="model"), d.X_missing, d.Y_missing
    ),
    "PLS, tall": lambda d: fit_and_use(
        PLS(folds=3, random_state=0), d.X[:, :4], d.Y, groups=d.groups
    ),
    "CCR lm": lambda d: fit_and_use(CCR("lm", 2, **STEPS), d.few, d.y, sample_weight=d.w),
    "CCR lda": lambda d: fit_and_use(CCR("lda", max_components=2, **STEPS), d.few, d.flags),
    "CCR logistic": lambda d: fit_and_use(CCR("logistic", 2, folds=None), d.X, d.flags),
    "CCR drop": lambda d: CCR("pls", 2, missing="drop", folds=d.dates).fit(d.X_missing[:, :5], d.y),
    "CCR validation": lambda d: CCR("lm", 2, **STEPS).fit(
        d.few, d.y, groups=d.groups, validation=td.ValidationSet(8)
    ),
    "FastICA": lambda d: FastICA(2, random_state=0).fit(d.X.pow(3), sample_weight=d.w),
    "FastICA, deflation": lambda d: (
        FastICA(2, algorithm="deflation", random_state=0).fit(d.X.pow(3)).to_linear()
    ),
    "SCGLR": lambda d: fit_and_use(SCGLR(2, "poisson", max_iter=3), d.few, d.counts),
    "SCGLR, mixed": lambda d: (
        SCGLR(max_components=1, folds=2, max_iter=2, random_state=0)
        .fit(d.few, d.Y, groups=d.groups)
        .predict(d.few, groups=d.groups)
    ),
    "PanelGLMM": lambda d: PanelGLMM(max_iter=3).fit(d.few, d.y, **d.index),
    "PanelGLMM, components": lambda d: (
        PanelGLMM(1, "poisson", max_iter=3)
        .fit(d.few, d.counts[:, 0], **d.index)
        .score(d.few, d.counts[:, 0], **d.index)
    ),
}
