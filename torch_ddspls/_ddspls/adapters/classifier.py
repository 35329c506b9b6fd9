"""`DDSPLSClassifier` as a scikit-learn classifier."""

from typing import Any

import numpy as np
from sklearn.base import (
    ClassifierMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ..._inputs.arrays import Data
from ..._inputs.labels import IGNORE_LABEL, as_classes, is_multilabel, label_list
from ..._inputs.pairing import check_row_order
from .. import classifier
from .base import Adapter, Array, to_numpy
from .data import cells_if_missing, present_labels


class DDSPLSClassifier(ClassifierMixin, Adapter):  # type: ignore[misc]
    """`torch_ddspls.DDSPLSClassifier` as a scikit-learn classifier and transformer.

    Options and attributes are those of `DDSPLSRegressor`, with `classes_` (K,). `coef_` and
    `intercept_` give `decision_function`: they have K rows, or one for two classes. With
    `criterion="predict"`, y may be a table of zeros and ones; `classes_` then numbers its columns.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = (block.numpy() for block in make_latent(200, 120, random_state=0))
        >>> DDSPLSClassifier(random_state=0).fit(X, Y[:, 0] > 0).score(X, Y[:, 0] > 0) > 0.85
        True
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = self.criterion == "predict" and self.lambdas is None
        return tags

    def _fit_module(self, X: Data, y: Data, options: dict[str, Any], **rows: Data) -> Any:
        if y is not None and is_multilabel(y):
            X, y = self._training(X, y, "classes", multi_output=True)
            self.classes_ = np.arange(y.shape[1])
            return classifier.DDSPLSClassifier(**options).fit(X, y, **rows)
        X, y = self._training(X, y, "classes")
        labels = present_labels(y) if self.missing == "model" else y
        check_classification_targets(labels)
        module, levels = classifier.DDSPLSClassifier(**options).fit(X, y, **rows), np.unique(labels)
        is_ignored = IGNORE_LABEL not in module.classes_.tolist()
        self.classes_ = levels[[not is_ignored or v != IGNORE_LABEL for v in levels.tolist()]]
        return module

    def fit(
        self, X: Data, y: Data, sample_weight: Data = None, *, groups: Data = None
    ) -> "DDSPLSClassifier":
        """Fit on X (n, p) and labels y (n,), with optional weights and group labels (n,).

        Examples:
            >>> DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb")).classes_.tolist()
            ['a', 'b']
        """
        self._fit(X, y, sample_weight, groups)
        return self

    def partial_fit(
        self,
        X: Data,
        y: Data,
        classes: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        refit: bool = True,
    ) -> "DDSPLSClassifier":
        """Add a batch X (m, p) and y (m,), as the module does. The first needs all `classes`.

        Examples:
            >>> model = DDSPLSClassifier([0.0]).partial_fit([[0], [5]], ["a", "b"], ["a", "b"])
            >>> model.partial_fit([[1], [4]], ["a", "b"]).predict([[3]]).tolist()
            ['b']
        """
        rows = {"sample_weight": sample_weight, "groups": groups}
        self._partial_fit(classifier.DDSPLSClassifier, X, y, classes=classes, refit=refit, **rows)
        return self

    def _logits(self, X: Data) -> Array:
        with self._new_rows(X) as rows:
            logits, dtype = self.module_._logits(rows)
        return to_numpy(logits.to(dtype))

    def decision_function(self, X: Data) -> Array:
        """Logits (n, K) for X (n, p); for two classes, the log odds (n,) of the second.

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.decision_function([[3]]).round(6)
            array([4.])
        """
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.coef_) == 1 else logits

    def predict_proba(self, X: Data) -> Array:
        """Class probabilities (n, K) for X (n, p).

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.predict_proba([[2.5]]).round(6)
            array([[0.5, 0.5]])
        """
        with self._new_rows(X) as rows:
            return to_numpy(self.module_.predict_proba(rows))

    def predict_log_proba(self, X: Data) -> Array:
        """The logarithms (n, K) of `predict_proba`.

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.predict_log_proba([[2.5]]).round(3)
            array([[-0.693, -0.693]])
        """
        with self._new_rows(X) as rows:
            return to_numpy(self.module_.predict_log_proba(rows))

    def predict(self, X: Data) -> Array:
        """The likeliest labels (n,) for X (n, p).

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.predict([[3]]).tolist()
            ['b']
        """
        logits = self._logits(X)
        if self.module_._is_multilabel:
            return (logits > 0).astype(int)
        return np.asarray(self.classes_[logits.argmax(1)])

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of the rows of X (n, p) whose label y (n,) is predicted.

        Examples:
            >>> model = DDSPLSClassifier([0.0]).fit([[0], [1], [4], [5]], list("aabb"))
            >>> model.score([[1], [3]], ["a", "a"])
            0.5
        """
        check_is_fitted(self)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        if self.module_._is_multilabel:
            return float(self.module_.score(self._rows(X), y, sample_weight=sample_weight))
        if self.missing == "model" and (cells := cells_if_missing(y, "classes")) is not None:
            return float(self.module_.score(self._rows(X), cells, sample_weight=sample_weight))
        if IGNORE_LABEL in (labels := label_list(y, "y")):
            return float(self.module_.score(self._rows(X), labels, sample_weight=sample_weight))
        labels = as_classes(labels, self.classes_.tolist(), "y")
        return float(super().score(X, labels, sample_weight))
