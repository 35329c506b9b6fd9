"""Fits fresh copies of the model under validation, and has them predict held-out rows."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .._base.latent import LatentModel
from .._base.linear import LinearModel
from .._diagnostics.naming import numbered_as
from .._inputs.arrays import Data, to_tensor
from .._inputs.checks import check_rows
from .._inputs.labels import IGNORE_LABEL
from .._results.linear import LinearResult
from .rows import Index, take_rows

_OF_NEW_ROWS = ("covariates", "groups", "dates", "exposure", "trials")


def _is_sklearn(model: object) -> bool:
    return any(kind.__module__ == "torch_ddspls.sklearn" for kind in type(model).__mro__)


def _unfitted(model: Any) -> Any:
    """A copy with the options, a generator in the same state, and nothing that a fit has left."""
    if _is_sklearn(model):
        from sklearn.base import clone

        return clone(model)
    memo: dict[int, Any] = {}
    if isinstance(source := getattr(model, "random_state", None), torch.Generator):
        memo[id(source)] = torch.Generator(source.device).set_state(source.get_state())
    duplicate = copy.deepcopy(model, memo)
    duplicate._forget()
    return duplicate


@dataclass(frozen=True)
class FoldResult:
    """The fit on one fold's training rows, and its predictions for the m held-out rows."""

    fit: LinearResult
    values: Tensor  # (m, q) predictions, or (m, q, K) probabilities of all the classes
    codes: Tensor | None  # (m, q), of the predicted classes


class EstimatorAdapter:
    """One interface to the library's modules and scikit-learn estimators. It fits only copies."""

    def __init__(self, model: Any) -> None:
        self._is_sklearn = _is_sklearn(model)
        if not (self._is_sklearn or isinstance(model, LinearModel)):
            found = "a class" if isinstance(model, type) else f"a {type(model).__name__}"
            raise TypeError(
                f"model must be a supervised model of torch_ddspls, such as DDSPLS(); got {found}. "
                "For a scikit-learn pipeline, use sklearn.model_selection."
            )
        self.model = model = _unfitted(model)
        self.name = type(model).__name__
        self.target: Literal["values", "classes", "two classes"]
        if self._is_sklearn:
            self.target = "classes" if hasattr(model, "predict_proba") else "values"
        else:
            model._check_options()
            self.target = getattr(model, "_target", "values")
        self._predict_parameters = {  # a subclass may hide them behind **keywords
            name
            for kind in type(model).__mro__
            if "predict" in vars(kind)
            for name in inspect.signature(kind.predict).parameters  # type: ignore[attr-defined]
        }

    @property
    def has_group_effects(self) -> bool:
        """Whether the model has an effect for each group, and so predicts rows of known groups."""
        return "groups" in self._predict_parameters

    @property
    def read_options(self) -> dict[str, Any]:
        """The keywords of `read_training_data` that check all rows, and fit nothing to them."""
        missing = self.model.missing
        drops = "drop" in getattr(self.model, "_missing_choices", ())  # rows without Y, too
        applies = missing == "error" or (missing == "mean" and not drops)
        return {
            "target": self.target,
            "missing": missing if applies else "keep",
            "device": self.model.device,
            "dtype": getattr(self.model, "dtype", None),
            "takes_blocks": isinstance(self.model, LatentModel),
        }

    def seed(self) -> int | torch.Generator | None:
        """The model's own `random_state`, in a form whose use leaves that as it is."""
        seed = getattr(_unfitted(self.model), "random_state", None)
        if seed is None or isinstance(seed, torch.Generator):
            return seed
        return int(seed.randint(2**31 - 1) if hasattr(seed, "randint") else seed)

    def _copy(self, train: Index, n_rows: int, generator: torch.Generator | None) -> Any:
        """A copy for the rows `train`, without a progress bar. `generator` gives a missing seed."""
        model = _unfitted(self.model)
        model.progress = False
        if generator is not None and getattr(model, "random_state", 0) is None:
            seed = torch.randint(2**31 - 1, (), generator=generator, device="cpu")
            model.random_state = int(seed)
        folds = None if self._is_sklearn else model._options().get("folds")
        if isinstance(folds, Mapping):  # of the splitters, only a PredefinedSplit names rows
            folds = folds.get("options", {}).get("test_fold")
        if isinstance(folds, list):
            check_rows("the model's own folds", len(folds), n_rows)
            model.folds = take_rows(folds, train)
        return model

    def fit_fold(
        self,
        by_row: Mapping[str, Data],
        options: Mapping[str, Any],
        split: tuple[Index, Index],
        classes: list[Any] | None,
        generator: torch.Generator | None,
    ) -> FoldResult:
        """Fit a copy on the first rows of `split`, and predict the others."""
        train, test = split
        model = self._copy(train, len(train) + len(test), generator)
        given = {name: take_rows(data, train) for name, data in by_row.items()}
        with numbered_as(train):
            model.fit(given.pop("X"), given.pop("Y"), **given, **options)
        fit = (model.module_ if self._is_sklearn else model)._held(LinearResult)
        if IGNORE_LABEL in (fit.classes or ()) and IGNORE_LABEL not in (classes or ()):
            raise ValueError(f"y needs at least 2 classes beside the label {IGNORE_LABEL}.")
        if model.missing == "drop":  # incomplete rows get a prediction, which is not scored
            model.missing = "mean"
        X, like = take_rows(by_row["X"], test), fit.coef_
        if isinstance(X, Tensor):  # predictions must not be rounded to its precision
            X = X.to(like)
        known = self._predict_parameters.intersection(_OF_NEW_ROWS)
        beside = {name: take_rows(by_row[name], test) for name in known.intersection(by_row)}
        beside |= {name: options[name] for name in known.intersection(options)}
        with torch.no_grad(), numbered_as(test):
            predicted = model.predict(X, **beside)
            if classes is None or fit.classes is None:
                values = to_tensor(predicted, "predict").to(like)
                return FoldResult(fit, values.reshape(len(test), -1), None)
            own = to_tensor(model.predict_proba(X), "predict_proba").to(like)
        if fit.multilabel:
            own = torch.stack([1 - own, own], -1)
        own = own.reshape(len(test), -1, len(fit.classes))
        position = {label: code for code, label in enumerate(classes)}
        values = own.new_zeros(*own.shape[:2], len(classes))  # 0 for a class that the fold lacks
        values[..., [position[label] for label in fit.classes]] = own
        codes = [position[label] for label in predicted.reshape(-1).tolist()]
        return FoldResult(fit, values, torch.tensor(codes, device=like.device).view(len(test), -1))
