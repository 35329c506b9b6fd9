"""Models as people keep them beside `save`: in a saved network, a pickle or a pickled pipeline.

Run this module to add the current version's. Existing files are never written again.
"""

import json
import pickle

import torch
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import torch_ddspls.sklearn as adapters
from tests.release import saved
from torch_ddspls import DDSPLS, ValidationSet, cross_validate, functional, permutation_test


def adapter_pipelines():
    """By name: a fitted pipeline that ends in an adapter, and its training data."""
    _, X, Y, _ = saved.cases()["ddspls"]
    options = {"n_components": 2, "n_bootstrap": 8, "lambda_grid": 6, "random_state": 0}
    found = {
        "regressor": (adapters.DDSPLSRegressor(**options), Y),
        "classifier": (adapters.DDSPLSClassifier(**options), saved.cases()["classifier"][2]),
    }
    return {name: (pipeline(last).fit(X, y), X, y) for name, (last, y) in found.items()}


def pipeline(model):
    return Pipeline([("pass", FunctionTransformer()), ("model", model)])


def results():
    """One object of each public class that is not a model."""
    models = {name: model for name, (model, _, _) in saved.fitted_models().items()}
    _, X, Y, _ = saved.cases()["ddspls"]
    X, Y, row = torch.tensor(X.to_numpy()), torch.tensor(Y.to_numpy()), torch.arange(len(X))
    sparse, ccr = models["ddspls"], models["ccr"]
    found = [
        *(sparse.tuning_, sparse.tuning_.curves[0], sparse.stability_, sparse.outlier_distances(X)),
        *(sparse.summary(), sparse.summary()["components"]),
        *(models["pls"].cross_validation_, models["scglr"].cross_validation_),
        *(ccr.result(), ccr.result().training, ccr.result().step_down_curve, ccr.descriptives_),
        *(ccr.folds, ccr.step_down, ccr.logistic, ValidationSet(3)),
        functional.fit_ddspls(X, Y, [0.3]),
        functional.bootstrap_scores(X, Y, [0.3], functional.draw_resamples(24, 2, random_state=0)),
        functional.fit_pls(X, Y, 2),
        functional.fit_ccr(X, Y[:, 0], 2),
        functional.fit_ica(X, 2, random_state=0),
        functional.fit_scglr(X, Y, 2),
        functional.fit_panel_glmm(X, Y[:, 0], groups=row // 6, dates=row % 6),
        *(models["pruned"].pruning_, models["predict"].path_),
        cross_validate(DDSPLS([0.1]), X, Y, folds=3, random_state=0),
        permutation_test(DDSPLS([0.1]), X, Y, n_permutations=3, folds=3, random_state=0),
    ]
    return {type(value).__name__: value for value in found}


def stream(n_batches):
    """A model in the middle of a stream, and the next batch."""
    _, X, Y, _ = saved.cases()["ddspls"]
    options = {"n_components": 2, "n_bootstrap": 8, "lambda_grid": 6, "random_state": 0}
    model = DDSPLS(criterion="prune", decay=0.9, **options)
    for step in range(n_batches):
        model.partial_fit(X + step, Y)
    return model, (X + n_batches, Y)


def write(path, value):
    if not path.exists():
        torch.save(value, path) if path.suffix == ".pt" else path.write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    folder = saved.FOLDER / f"v{saved.FORMAT_VERSION}" / "pickled"
    folder.mkdir(exist_ok=True)
    for name, (model, X, Y, options) in saved.cases().items():
        if (folder / f"{name}.json").exists():
            continue
        first = "passthrough" if isinstance(X, dict) else FunctionTransformer()
        steps = pipeline(model).set_params(**{"pass": first})
        steps.fit(X, Y, **{f"model__{k}": v for k, v in options.items()})
        write(folder / f"{name}.pipeline.pickle", steps)
        write(folder / f"{name}.pickle", model)
        write(folder / f"{name}.network.pt", torch.nn.Sequential(torch.nn.Identity(), model))
        saved.write_record(folder / f"{name}.json", model, *saved.fitted_models()[name][1:])
    for name, (steps, X, _) in adapter_pipelines().items():
        if not (record := folder / f"{name}.adapter.json").exists():
            write(record.with_suffix(".pickle"), steps)
            seen = {"predict": steps.predict(X[:4]), "transform": steps.transform(X[:4])}
            record.write_text(json.dumps({k: v.tolist() for k, v in seen.items()}) + "\n")
    write(folder / "results.pickle", results())
    write(folder / "unfitted.pickle", [case[0] for case in saved.cases().values()])
    write(folder / "stream.pickle", stream(2)[0])
    write(folder / "stream.moments.pt", stream(2)[0].moments())
    write(folder / "compact.pickle", saved.fitted_models()["pruned"][0].compact())
