"""Thin scikit-learn adapters: NumPy in, NumPy out, and the torch module in `module_`."""

import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.versions import read_pickle, stamp_pickle
from .._inputs.arrays import Data, column_names
from .._inputs.options import DEFAULT_MEMORY
from . import classifier, regressor

Array: TypeAlias = NDArray[Any]


def _numpy(tensor: torch.Tensor) -> Array:
    return tensor.cpu().numpy()


class _Adapter(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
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
        missing: str = "error",
        random_state: int | np.random.RandomState | None = None,
        max_memory: int = DEFAULT_MEMORY,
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "mean"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "module_")

    def _validate(self, X: Data, **options: Any) -> Any:
        finite = "allow-nan" if self.missing == "mean" else True
        return validate_data(
            self, X, dtype=[np.float64, np.float32], ensure_all_finite=finite, **options
        )

    def _rows(self, X: Data) -> Any:
        check_is_fitted(self)
        return self._validate(X, reset=False)

    def _fit(self, X: Data, y: Data, sample_weight: Data, groups: Data) -> None:
        """Fit a copy, so that a failure leaves this estimator's earlier fit whole."""
        options = self.get_params()
        draft = object.__new__(type(self))
        draft.__dict__.update(options)
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            source = np.random if self.random_state is None else self.random_state
            options["random_state"] = int(source.randint(2**31 - 1))
        options = {name: options[name] for name in _Adapter._get_param_names()}
        module = draft._fit_module(X, y, options, sample_weight=sample_weight, groups=groups)
        module.feature_names_in_ = column_names(X)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            draft.__dict__,
            module_=module,
            n_components_=module.n_components_,
            _n_features_out=module._n_score_columns,
        )
        for name in ("lambdas_", "coef_", "intercept_", "x_support_", "vip_"):
            setattr(self, name, _numpy(getattr(module, name)))
        self.feature_importances_ = self.vip_

    @abstractmethod
    def _fit_module(self, X: Data, y: Data, options: dict[str, Any], **rows: Data) -> Any:
        """Validate the data as scikit-learn does, and return the fitted module."""

    def transform(self, X: Data) -> Array:
        """The scores (n, components) of X (n, p).

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = (block.numpy() for block in make_latent(50, 120, random_state=0))
            >>> DDSPLSRegressor([0.5, 0.5]).fit(X, Y).transform(X).shape
            (50, 2)
        """
        rows = self._rows(X)
        return _numpy(self.module_.transform(rows))


class DDSPLSRegressor(RegressorMixin, _Adapter):  # type: ignore[misc]
    """`torch_ddspls.DDSPLS` as a scikit-learn regressor and transformer, with the same options.

    `random_state` follows scikit-learn: None uses NumPy's global generator.

    Attributes:
        module_: The fitted `DDSPLS`, for summaries, plots and export.
        coef_, intercept_: (q, p) and (q,), in raw units.
        n_components_, lambdas_, x_support_, vip_: As in `DDSPLS`.
        feature_importances_: (p,) the same as `vip_`: free of units, and 0 if not selected.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = (block.numpy() for block in make_latent(200, 120, random_state=0))
        >>> int(DDSPLSRegressor(random_state=0).fit(X, Y).x_support_.sum())
        75
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit_module(self, X: Data, y: Data, options: dict[str, Any], **rows: Data) -> Any:
        names = column_names(y)
        X, y = self._validate(X, y=y, multi_output=True, y_numeric=True, ensure_min_samples=2)
        module = regressor.DDSPLS(**options).fit(X, y, **rows)
        module.target_names_in_ = names
        return module

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, *, groups: Data = None
    ) -> "DDSPLSRegressor":
        """Fit on X (n, p) and y (n,) or (n, q), with optional weights and group labels (n,).

        Examples:
            >>> DDSPLSRegressor([0.0]).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_.round(6)
            array([[2.]])
        """
        self._fit(X, y, sample_weight, groups)
        return self

    def predict(self, X: Data) -> Array:
        """Predictions (n,) or (n, q) for X (n, p).

        Examples:
            >>> model = DDSPLSRegressor([0.0]).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
            >>> model.predict([[3.0]]).round(6)
            array([7.])
        """
        rows = self._rows(X)
        return _numpy(self.module_.predict(rows))


class DDSPLSClassifier(ClassifierMixin, _Adapter):  # type: ignore[misc]
    """`torch_ddspls.DDSPLSClassifier` as a scikit-learn classifier and transformer.

    Options and attributes are those of `DDSPLSRegressor`, with `classes_` (K,). `coef_` and
    `intercept_` give `decision_function`: they have K rows, or one for two classes.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = (block.numpy() for block in make_latent(200, 120, random_state=0))
        >>> DDSPLSClassifier(random_state=0).fit(X, Y[:, 0] > 0).score(X, Y[:, 0] > 0) > 0.85
        True
    """

    def _fit_module(self, X: Data, y: Data, options: dict[str, Any], **rows: Data) -> Any:
        X, y = self._validate(X, y=y, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return classifier.DDSPLSClassifier(**options).fit(X, y, **rows)

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, *, groups: Data = None
    ) -> "DDSPLSClassifier":
        """Fit on X (n, p) and labels y (n,), with optional weights and group labels (n,).

        Examples:
            >>> DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb")).classes_.tolist()
            ['a', 'b']
        """
        self._fit(X, y, sample_weight, groups)
        if len(self.classes_) == 2:
            self.coef_: Array = np.diff(self.coef_, axis=0)
            self.intercept_: Array = np.diff(self.intercept_)
        return self

    def decision_function(self, X: Data) -> Array:
        """Logits (n, K) for X (n, p); for two classes, the log odds (n,) of the second.

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.decision_function([[3]]).round(6)
            array([4.])
        """
        rows = self._rows(X)
        logits = _numpy(self.module_(rows))
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Data) -> Array:
        """Class probabilities (n, K) for X (n, p).

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.predict_proba([[2.5]]).round(6)
            array([[0.5, 0.5]])
        """
        rows = self._rows(X)
        return _numpy(self.module_.predict_proba(rows))

    def predict(self, X: Data) -> Array:
        """The likeliest labels (n,) for X (n, p).

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.predict([[3]]).tolist()
            ['b']
        """
        rows = self._rows(X)
        return np.asarray(self.classes_[_numpy(self.module_(rows)).argmax(1)])
