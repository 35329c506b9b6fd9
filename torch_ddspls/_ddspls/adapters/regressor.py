"""`DDSPLS` as a scikit-learn regressor."""

from typing import Any

from sklearn.base import (
    RegressorMixin,
)
from sklearn.utils.validation import check_is_fitted

from ..._inputs.arrays import Data, column_names, select_columns
from ..._inputs.pairing import check_row_order
from .. import regressor
from .base import Adapter, Array, to_numpy
from .data import cells_if_missing, dense


class DDSPLSRegressor(RegressorMixin, Adapter):  # type: ignore[misc]
    """`torch_ddspls.DDSPLS` as a scikit-learn regressor and transformer, with the same options.

    `random_state` follows scikit-learn: None uses NumPy's global generator.

    Attributes:
        module_: The fitted `DDSPLS`, for summaries, plots and export.
        coef_, intercept_: (q, p) and (q,), in raw units.
        n_components_, lambdas_, ridge_, scale_, x_support_, vip_: As in `DDSPLS`.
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
        X, y = self._training(X, y, "values", multi_output=True, y_numeric=True)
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

    def partial_fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        refit: bool = True,
    ) -> "DDSPLSRegressor":
        """Add a batch X (m, p) and y (m,) or (m, q), as the module does.

        Examples:
            >>> model = DDSPLSRegressor([0.0]).partial_fit([[0.0], [1.0]], [1.0, 3.0])
            >>> model.partial_fit([[2.0]], [5.0]).coef_.round(6)
            array([[2.]])
        """
        rows = {"sample_weight": sample_weight, "groups": groups}
        self._partial_fit(regressor.DDSPLS, X, y, refit=refit, **rows)
        return self

    def predict(self, X: Data) -> Array:
        """Predictions (n,) or (n, q) for X (n, p).

        Examples:
            >>> model = DDSPLSRegressor([0.0]).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
            >>> model.predict([[3.0]]).round(6)
            array([7.])
        """
        with self._new_rows(X) as rows:
            return to_numpy(self.module_.predict(rows))

    def predict_interval(self, X: Data, level: float = 0.9) -> tuple[Array, Array]:
        """Bounds (low, high), shaped like `predict`, as in `DDSPLS.predict_interval`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = (block.numpy() for block in make_latent(50, 120, random_state=0))
            >>> low, high = DDSPLSRegressor(random_state=0).fit(X, Y).predict_interval(X[:5])
            >>> low.shape, bool((low < high).all())
            ((5, 3), True)
        """
        rows = self._rows(X)
        low, high = self.module_.predict_interval(rows, level)
        return to_numpy(low), to_numpy(high)

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """R² of the predictions for X (n, p) against y (n,) or (n, q), averaged over responses.

        Examples:
            >>> model = DDSPLSRegressor([0.0]).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
            >>> round(model.score([[3.0], [4.0]], [7.0, 9.0]), 6)
            1.0
        """
        check_is_fitted(self)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        y = select_columns(y, self.module_.target_names_in_, "y", strict=False)
        if self.missing == "model" and (cells := cells_if_missing(y, "values")) is not None:
            return float(self.module_.score(self._rows(X), cells, sample_weight=sample_weight))
        return float(super().score(X, dense(y), sample_weight))
