"""The `DDSPLSClassifier` module: ddsPLS on coded labels, and a classifier on its scores."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._inputs.arrays import Data
from .._inputs.batches.loader import Batch
from .._inputs.labels import label_array, pick_labels
from .._numerics.logistic import probabilities
from .._report.tables.weights import Weights
from .._results.linear import LinearResult
from .._results.scoring import score_labels
from .model import SparseModel


class DDSPLSClassifier(SparseModel):
    """A linear classifier on few columns, from sparse PLS on the one-hot coding of the labels.

    With `criterion="predict"`, it fits a penalized logistic regression on PLS scores of the
    selected columns, and also takes several labels for each row. The other criteria classify the
    scores by linear discriminant analysis. Resamples are stratified by class.

    The options are those of `DDSPLS`; with `output="predictions"`, `forward` gives logits (..., K).
    So are the attributes, with the classes as responses, except for these.

    Attributes:
        classes_: (K,) the sorted labels: a tensor of integers or booleans, or an array of text.
            With several labels for each row, it is 0 and 1, and K is the number of labels.
        priors_: (K,) the share of the rows that have each class or label.
        coef_, intercept_: (K, p) and (K,); `X @ coef_.T + intercept_` gives the logits.
        ridge_: With `criterion="predict"`, the penalty of the logistic regression.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 120, random_state=0)
        >>> labels = ["high" if value > 0 else "low" for value in Y[:, 0]]
        >>> model = DDSPLSClassifier(random_state=0).fit(X, labels)
        >>> model.classes_.tolist(), model.score(X, labels) > 0.85
        (['high', 'low'], True)
    """

    _saved_name = "DDSPLSClassifier"
    _target = "classes"

    priors_: Tensor
    _classes: list[Any]

    @property
    def classes_(self) -> Tensor | NDArray[np.str_]:
        """The sorted labels (K,), in the order of the logits."""
        return label_array(self.priors_.device, self._classes)

    @property
    def _is_multilabel(self) -> bool:
        return bool(self._held(LinearResult).multilabel)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.take(self, "priors", "target")
        return weights

    def fit(
        self,
        X: Data,
        y: Data,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        resamples: Data = None,
        process_group: Any = None,
        sharded: bool = False,
    ) -> "DDSPLSClassifier":
        """Fit on X (n, p) and integer or text labels y (n,). The rest is as in `DDSPLS.fit`.

        With `criterion="predict"`, y may be a table (n, K) of zeros and ones. Each of its columns
        then gets a logistic model, on the same columns of X.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y.argmax(1))(X).shape
            torch.Size([100, 3])
        """
        rows = {"sample_weight": sample_weight, "groups": groups, "resamples": resamples}
        self._fit(X, y, **rows, process_group=process_group, sharded=sharded)
        return self

    def partial_fit(
        self,
        X: Data,
        y: Data,
        classes: Data = None,
        refit: bool = True,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        decay: float | None = None,
        process_group: Any = None,
        sharded: bool = False,
    ) -> "DDSPLSClassifier":
        """Add a batch X (m, p) with labels y (m,). The rest is as in `DDSPLS.partial_fit`.

        Args:
            classes: All labels that will occur. The first call needs them.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> model = DDSPLSClassifier([0.4]).partial_fit(X, Y.argmax(1), classes=[0, 1, 2, 3])
            >>> model(X).shape
            torch.Size([100, 4])
        """
        batch = Batch(X, y, {"sample_weight": sample_weight, "groups": groups})
        self._partial_fit(
            batch,
            classes=classes,
            refit=refit,
            decay=decay,
            process_group=process_group,
            sharded=sharded,
        )
        return self

    def _logits(self, X: Data) -> tuple[Tensor, torch.dtype]:
        """The logits (..., K) of X (..., p), and the precision to answer in."""
        fit = self._held(LinearResult)
        rows, dtype = self._read_new(fit, X)
        return fit.linear_predictor(rows), dtype

    def predict_proba(self, X: Data) -> Tensor:
        """Class probabilities (..., K) for X (..., p), in the order of `classes_`.

        With several labels for each row, they are the probabilities that each label is 1.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).predict_proba(X).shape
            torch.Size([100, 2])
        """
        logits, dtype = self._logits(X)
        return probabilities(logits, self._is_multilabel).to(dtype)

    def predict_log_proba(self, X: Data) -> Tensor:
        """The logarithms (..., K) of `predict_proba`. They stay finite where that rounds to 0.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> model = DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0)
            >>> model.predict_log_proba(X).exp().allclose(model.predict_proba(X))
            True
        """
        logits, dtype = self._logits(X)
        return (logsigmoid(logits) if self._is_multilabel else logits.log_softmax(-1)).to(dtype)

    def predict(self, X: Data) -> Tensor | NDArray[np.str_]:
        """The likeliest labels (...,) for X (..., p): a tensor, or a NumPy array if they are text.

        With several labels for each row, they are zeros and ones (..., K).

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).predict(X).dtype
            torch.bool
        """
        logits, _ = self._logits(X)
        if self._is_multilabel:
            return (logits > 0).long()
        return pick_labels(self._classes, logits.argmax(-1))

    def score(self, X: Data, y: Data, *, sample_weight: Data = None) -> float:
        """The share of the rows of X (n, p) whose label y (n,) is predicted.

        With several labels y (n, K), a row counts only if all of its labels are right.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).score(X, Y[:, 0] > 0) > 0.8
            True
        """
        fit = self._held(LinearResult)
        return score_labels(
            fit, self.predict, X, y, sample_weight, len(fit.coef_) if fit.multilabel else 1
        )
