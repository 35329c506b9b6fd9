"""What the adapters share: the options, the reading of data, and the module in `module_`."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._base.versions import read_pickle, stamp_pickle
from ..._diagnostics.naming import labelled_as
from ..._inputs.arrays import Data, column_names, frame_library, select_columns, to_tensor
from ..._inputs.cells import DICT_HINT
from ..._inputs.containers import column_labels, is_dict, library, row_index
from ..._inputs.labels import is_multilabel
from ..._inputs.pairing import check_counters, check_row_order, order_digest
from ..._results.outliers import training_outliers
from ..results import SelectionPath, SparseResult
from .data import cells_if_missing, dense, explained

Array: TypeAlias = NDArray[Any]
_FILLS = ("mean", "model")
A = TypeVar("A", bound="Adapter")
_MIRRORED = (
    "n_components_",
    "lambdas_",
    "ridge_",
    "scale_",
    "coef_",
    "intercept_",
    "x_support_",
    "vip_",
)


def to_numpy(tensor: torch.Tensor) -> Array:
    return tensor.cpu().numpy()


class Adapter(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        lambdas: Sequence[float] | None = None,
        *,
        n_components: int | None = None,
        max_components: int = 30,
        criterion: str = "gap",
        lambda_grid: int | Sequence[float] = 100,
        lambda_floor: str | float = "auto",
        n_bootstrap: int = 50,
        min_q2: float = 0.0,
        min_built: float = 0.9,
        min_effect: float = 0.4,
        max_features: int | None = None,
        ridge: float | None = None,
        scale: bool | str = True,
        solver: str = "auto",
        decay: float = 1.0,
        missing: str = "error",
        random_state: int | np.random.RandomState | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
        device: str | None = None,
    ) -> None:
        self.lambdas = lambdas
        self.n_components = n_components
        self.max_components = max_components
        self.criterion = criterion
        self.lambda_grid = lambda_grid
        self.lambda_floor = lambda_floor
        self.n_bootstrap = n_bootstrap
        self.min_q2 = min_q2
        self.min_built = min_built
        self.min_effect = min_effect
        self.max_features = max_features
        self.ridge = ridge
        self.scale = scale
        self.solver = solver
        self.decay = decay
        self.missing = missing
        self.random_state = random_state
        self.max_memory = max_memory
        self.progress = progress
        self.device = device

    def __getstate__(self) -> dict[str, Any]:
        return stamp_pickle(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in options if p.default is not p.empty}
        super().__setstate__(read_pickle(state, defaults)[0])
        if "coef_" in state:  # which format 1 did not mirror
            self.ridge_, self.scale_ = self.module_.ridge_, self.module_.scale_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing in _FILLS
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _validate(self, X: Data, target: str = "none", **options: Any) -> Any:
        finite, y = "allow-nan" if self.missing in _FILLS else True, options.get("y")
        if is_dict(X):
            raise TypeError(f"X is a dict, which scikit-learn cannot split into rows.{DICT_HINT}")
        if y is not None:
            options["y"] = dense(y)
        with explained(X, y, target, self.missing):
            return validate_data(
                self, dense(X), dtype=[np.float64, np.float32], ensure_all_finite=finite, **options
            )

    def _training(self, X: Data, y: Data, target: str, **options: Any) -> tuple[Array, Array]:
        if self.missing == "model" and (cells := cells_if_missing(y, target)) is not None:
            arrays = self._validate(X, ensure_min_samples=2), cells  # scikit-learn refuses this y
        else:
            arrays = self._validate(X, target, y=y, ensure_min_samples=2, **options)
        for block, given, array in zip("Xy", (X, y), arrays, strict=True):
            if (names := column_names(given)) and array.ndim == 2 and array.dtype.kind in "iuf":
                check_counters(to_tensor(array, block), block, names)
        return arrays[0], arrays[1]

    def _rows(self, X: Data) -> Any:
        """scikit-learn compares names that are text in both tables. We match all the others."""
        check_is_fitted(self)
        if (labels := column_labels(X)) is not None:
            is_text = all(isinstance(label, str) for label in labels)
            if not (is_text and frame_library(X) and hasattr(self, "feature_names_in_")):
                names = self.module_.feature_names_in_
                X = select_columns(X, names, "X", strict=False)
                if names and column_names(X):
                    return to_tensor(X, "X")
        return self._validate(X, reset=False)

    @contextmanager
    def _new_rows(self, X: Data) -> Iterator[Any]:
        """The rows of X, in a block whose warnings still know their labels."""
        with labelled_as(X):
            yield self._rows(X)

    def _options(self) -> dict[str, Any]:
        """The arguments of the module."""
        options = {name: getattr(self, name) for name in Adapter._get_param_names()}
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            source = np.random if self.random_state is None else self.random_state
            options["random_state"] = int(source.randint(2**31 - 1))
        return options

    def _draft(self) -> Any:
        """An unfitted copy to work on, so that a failure leaves this estimator whole."""
        draft = object.__new__(type(self))
        draft.__dict__.update(self.get_params())
        return draft

    def _adopt(self, draft: Any, module: Any) -> None:
        """Become the `draft`, with this module."""
        for name in ("feature_names_in_", *_MIRRORED):
            self.__dict__.pop(name, None)
        self.__dict__.update(draft.__dict__, module_=module)
        if not module._fitted:
            return
        self._n_features_out = module._n_score_columns
        for name in _MIRRORED:
            value = getattr(module, name)
            setattr(self, name, to_numpy(value) if isinstance(value, torch.Tensor) else value)
        self.feature_importances_ = self.vip_
        if len(getattr(self, "classes_", ())) == 2 and not module._is_multilabel:  # the log odds
            self.coef_: Array = np.diff(self.coef_, axis=0)
            self.intercept_: Array = np.diff(self.intercept_)

    def _fit(self, X: Data, y: Data, sample_weight: Data, groups: Data) -> None:
        check_row_order(X=X, y=y, sample_weight=sample_weight, groups=groups)
        draft = self._draft()
        with labelled_as(X, y):
            module = draft._fit_module(
                X, y, self._options(), sample_weight=sample_weight, groups=groups
            )
        fit, names, index = module._held(SparseResult), column_names(X), row_index(X)
        named = training_outliers(fit.score_distance, fit.residual_distance, fit.used_rows, index)
        labels = {"feature_names_in_": names, "named_outliers": named}
        module._commit(replace(fit, **labels, row_order=order_digest(index)))
        self._adopt(draft, module)

    def _partial_fit(self, kind: Any, X: Data, y: Data, **arguments: Any) -> None:
        """Pass a batch to the module of this `kind`. Tables go as they are, with their labels."""
        is_first, draft = not hasattr(self, "module_"), copy.copy(self)
        options = self._options()
        module = kind(**options) if is_first else self.module_
        for name, value in options.items():  # `set_params` applies to the next refit
            if name != "random_state" or isinstance(self.random_state, Integral):
                setattr(module, name, value)
        is_regression = module._target == "values"
        checks = {"multi_output": is_regression or is_multilabel(y), "y_numeric": is_regression}
        if self.missing == "model" and (cells := cells_if_missing(y, module._target)) is not None:
            arrays = draft._validate(X, reset=is_first), cells  # scikit-learn refuses this y
        else:
            arrays = draft._validate(X, module._target, y=y, reset=is_first, **checks)
            if not is_regression:
                check_classification_targets(arrays[1])
        X, y = (given if library(given) else a for given, a in zip((X, y), arrays, strict=True))
        module.partial_fit(X, y, **arguments)
        if not is_regression:
            layout = module._stream.layout
            draft.classes_ = np.array(layout.classes or range(layout.n_targets))
        self._adopt(draft, module)

    @property
    def path_(self) -> SelectionPath | None:
        """Q² against the number of columns, and their order; None unless `criterion="predict"`."""
        check_is_fitted(self)
        return self.module_.path_  # type: ignore[no-any-return]

    def compact(self: A) -> A:
        """A copy that takes only the selected columns, with their names, and predicts the same.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> from torch_ddspls.sklearn import DDSPLSRegressor
            >>> X, Y = (block.numpy() for block in make_latent(200, 120, random_state=0))
            >>> DDSPLSRegressor([0.5]).fit(X, Y).compact().n_features_in_
            50
        """
        check_is_fitted(self)
        small, draft = self._draft(), copy.copy(self)
        draft.n_features_in_ = int(self.x_support_.sum())
        if hasattr(self, "feature_names_in_"):
            draft.feature_names_in_ = self.feature_names_in_[self.x_support_]
        small._adopt(draft, self.module_.compact())
        return small  # type: ignore[no-any-return]

    @abstractmethod
    def _fit_module(self, X: Data, y: Data, options: dict[str, Any], **rows: Data) -> Any:
        """Validate the data as scikit-learn does, and return the fitted module."""

    def transform(self, X: Data) -> Array:
        """The scores (n, components) of X (n, p).

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> from torch_ddspls.sklearn import DDSPLSRegressor
            >>> X, Y = (block.numpy() for block in make_latent(50, 120, random_state=0))
            >>> DDSPLSRegressor([0.5, 0.5]).fit(X, Y).transform(X).shape
            (50, 2)
        """
        rows = self._rows(X)
        return to_numpy(self.module_.transform(rows))
