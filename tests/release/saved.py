"""The saved models that every release must open. Run this module to add the current version's.

Each model has a file, a `state_dict`, and a record of what it gave when it was written.
Existing files are never written again.
"""

import json
from pathlib import Path

import pandas as pd
import torch
from sklearn.model_selection import KFold

import torch_ddspls as library
from torch_ddspls._base.versions import FORMAT_VERSION
from torch_ddspls.datasets import make_latent

FOLDER = Path(__file__).resolve().parents[1] / "data" / "saved"


def cases():
    """By name: an unfitted model, and the X, Y and keywords of its fit."""
    values, Y = make_latent(24, 80, random_state=0)
    values, row = values[:, [0, 1, 50, 51, 78, 79]], torch.arange(24)
    X = pd.DataFrame(values.numpy(), columns=["a", "b", "c", "d", "é", "=f"])
    targets = pd.DataFrame(Y.numpy(), columns=["u", "v", "w"])
    labels, counts = ["high" if y > 0 else "low" for y in Y[:, 0]], Y.exp().round()
    search = {"n_components": 2, "n_bootstrap": 8, "lambda_grid": 6, "random_state": 0}
    folds = {"max_components": 2, "folds": 3, "random_state": 0}
    index = {"groups": [f"s{r // 6}" for r in range(24)], "dates": (2020 + row % 6).tolist()}
    extra = {"groups": index["groups"], "covariates": (row % 5).tolist()}
    ccr = library.CCR(
        "logistic",
        2,
        folds=library.RandomFolds(3, rounds=2),
        step_down=library.StepDown(2, 4),
        logistic=library.LogisticOptions(5, 0.1),
        random_state=0,
    )
    named = [frame.set_axis([f"row {r}" for r in range(24)]) for frame in (X, targets)]
    holes = [frame.mask(frame == frame.max()) for frame in (X, targets)]
    blocks = {"left": holes[0].iloc[:, :2], "right": holes[0].iloc[:, 2:]}
    pruning = search | {"criterion": "prune", "max_features": 3}
    averaging = {"criterion": "predict", "random_state": 0}
    return {  # pickles of unfitted models are in this order, so new cases go last
        "ddspls": (library.DDSPLS(**search, missing="mean"), X, targets, {}),
        "ddspls_given": (library.DDSPLS([0.5], dtype=torch.float32), values, Y[:, 0], {}),
        "classifier": (library.DDSPLSClassifier(**search), X, labels, {}),
        "pls": (library.PLS(**folds), X, targets, {}),
        "ccr": (ccr, X, labels, {"validation": 4}),
        "ica": (library.FastICA(2, random_state=torch.Generator().manual_seed(0)), X, None, {}),
        "scglr": (library.SCGLR(None, "poisson", **folds), X, counts, extra),
        "panel": (library.PanelGLMM(2), X, Y[:, 0], index),
        "pruned": (library.DDSPLS(**pruning, scale=False, keep_signs=True), *named, {}),
        "pruned_classifier": (library.DDSPLSClassifier(**pruning, ridge=0.1), X, labels, {}),
        "blocks": (library.DDSPLS(**search, missing="model"), blocks, holes[1], {}),
        "moments": (library.DDSPLS(**search, solver="gram"), X, targets, {}),
        "pls_splitter": (library.PLS(max_components=2, folds=KFold(3)), X, targets, {}),
        "predict": (library.DDSPLS(**averaging), X, targets, {}),
        "logistic": (library.DDSPLSClassifier(**averaging), X, labels, {}),
        "multilabel": (library.DDSPLSClassifier(**averaging), X, targets[["u", "v"]] > 0, {}),
    }


def fitted_models():
    """By name: a fitted model, two rows of X, and the other arguments of its forward pass."""
    rows = cases()["ddspls_given"][1][:2].tolist()
    return {
        name: (
            model.fit(X, Y, **options),
            rows,
            {key: column[:2] for key, column in options.items() if key != "validation"},
        )
        for name, (model, X, Y, options) in cases().items()
    }


def plain(value):
    return value.tolist() if isinstance(value, torch.Tensor) else value


def observe(model, X, data):
    """What a user can see of a model, as JSON values."""
    attributes = {
        name: plain(getattr(model, name))
        for name in (*model._tensor_names, *model._value_names)
        if not name.startswith("_")
    }
    return {
        "forward": model(X, **data).tolist(),
        "scores": model.transform(X).tolist(),
        "attributes": attributes,
        "tables": json.loads(model.summary().to_json())["tables"],
    }


def write_record(path, model, X, data):
    record = {"model": type(model).__name__, "X": X, "data": data, "seen": observe(model, X, data)}
    path.write_text(json.dumps(record) + "\n", "utf-8")


if __name__ == "__main__":
    folder = FOLDER / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, (model, X, data) in fitted_models().items():
        if not (folder / f"{name}.json").exists():
            model.save(folder / f"{name}.pt")
            torch.save(model.state_dict(), folder / f"{name}.state.pt")
            write_record(folder / f"{name}.json", model, X, data)
