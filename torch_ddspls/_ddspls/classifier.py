"""The `DDSPLSClassifier` module: ddsPLS on one-hot labels, then linear discriminant analysis."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import one_hot

from .._inputs.arrays import Data, listing
from .._inputs.checks import TrainingData, check_rows, read_weights
from .._inputs.labels import Labels, label_list, read_labels
from .._numerics.moments import safe_divide
from .._runtime.modes import fitting
from .model import SparseModel


def _read_classes(y: Data) -> Labels:
    labels = read_labels(y, "y")
    levels = labels.levels
    if any(isinstance(level, float) for level in levels):
        if odd := [level for level in levels if not float(level).is_integer()]:
            raise ValueError(
                f"y must hold class labels, but has continuous values: {listing(odd)}. "
                "Use DDSPLS for regression."
            )
        levels = [int(level) for level in levels]
    if not all(isinstance(level, int | str) for level in levels):
        raise TypeError(f"y must hold integer or text labels; got {listing(levels)}.")
    if len(levels) < 2:
        raise ValueError(f"y needs at least 2 classes; got {len(levels)} class: {listing(levels)}.")
    return Labels(labels.codes, levels)


def discriminant(scores: Tensor, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """LDA on scores (n, R), where `members` (n, K) holds each row's weight in its class.

    Returns the slopes (K, R) and offsets (K,) of the logits, and the priors (K,).
    """
    limits = torch.finfo(scores.dtype)
    sizes, weights = members.sum(0), members.sum(1)
    total = sizes.sum()
    unit = (weights @ scores.square() / total).sqrt()
    scores = scores / unit
    means = safe_divide(members.T @ scores, sizes[:, None])
    within = scores - members.sign() @ means
    rows = torch.maximum(total, (weights > 0).sum())
    correction = rows / (rows - (sizes > 0).sum()).clamp_min(1)  # the divisor is n − K
    values, vectors = torch.linalg.eigh((within.T * weights) @ within * (correction / total))
    # Scores that separate the classes exactly have no spread within them.
    slopes = (means @ vectors / values.clamp_min(limits.eps**0.5)) @ vectors.T
    priors = sizes / total
    offsets = priors.clamp_min(limits.tiny).log() - (slopes * means).sum(1) / 2
    return slopes / unit, offsets, priors


class DDSPLSClassifier(SparseModel):
    """Sparse PLS discriminant analysis, tuned by a bootstrap that is stratified by class.

    It fits `DDSPLS` on the one-hot coding of the labels, and classifies the scores by linear
    discriminant analysis. The options are those of `DDSPLS`; with `output="predictions"`,
    `forward` gives logits (..., K). So are the attributes, with the classes as responses,
    except for these.

    Attributes:
        classes_: (K,) the sorted labels: a tensor of integers or booleans, or an array of text.
        priors_: (K,) the share of each class.
        coef_, intercept_: (K, p) and (K,); `X @ coef_.T + intercept_` gives the logits.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 120, random_state=0)
        >>> labels = ["high" if value > 0 else "low" for value in Y[:, 0]]
        >>> model = DDSPLSClassifier(random_state=0).fit(X, labels)
        >>> model.classes_.tolist(), model.score(X, labels) > 0.85
        (['high', 'low'], True)
    """

    _saved_name = "DDSPLSClassifier"

    priors_: Tensor
    _classes: list[Any]

    @property
    def classes_(self) -> Tensor | NDArray[np.str_]:
        """The sorted labels (K,), in the order of the logits."""
        device = self.priors_.device
        if isinstance(self._classes[0], str):
            return np.array(self._classes)
        return torch.tensor(self._classes, device=device)

    def fit(
        self,
        X: Data,
        y: Data,
        *,
        sample_weight: Data = None,
        groups: Data = None,
        resamples: Data = None,
        process_group: Any = None,
    ) -> "DDSPLSClassifier":
        """Fit on X (n, p) and integer or text labels y (n,). The rest is as in `DDSPLS.fit`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y.argmax(1))(X).shape
            torch.Size([100, 3])
        """
        classes: list[Any] = []

        def read() -> tuple[TrainingData, Tensor]:
            labels = _read_classes(y)
            classes.extend(labels.levels)
            data = self._read_training_data(X, one_hot(labels.codes), sample_weight)
            named = replace(data.y, names=[str(level) for level in classes])
            return replace(data, y=named), labels.codes

        state, data = self._fit_state(read, groups, resamples, process_group)
        with fitting(data.x.values.device):
            members = data.y.values * (1 if data.weights is None else data.weights[:, None])
            slopes, offsets, priors = discriminant(state["x_scores_"], members)
            coef = slopes @ state["x_rotations_"].T / state["x_scale_"]
            state.update(coef_=coef, intercept_=offsets - coef @ state["x_mean_"], y_mean_=offsets)
        self._commit(**state, priors_=priors, _classes=classes)
        return self

    def predict_proba(self, X: Data) -> Tensor:
        """Class probabilities (..., K) for X (..., p), in the order of `classes_`.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).predict_proba(X).shape
            torch.Size([100, 2])
        """
        rows, dtype = self._read_rows(X)
        return self._linear_predictor(rows).softmax(-1).to(dtype)

    def predict(self, X: Data) -> Tensor | NDArray[np.str_]:
        """The likeliest labels (...,) for X (..., p): a tensor, or a NumPy array if they are text.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).predict(X).dtype
            torch.bool
        """
        best = self._linear_predictor(self._read_rows(X)[0]).argmax(-1)
        classes = self.classes_
        return classes[best] if isinstance(classes, Tensor) else classes[best.cpu().numpy()]

    def score(self, X: Data, y: Data, *, sample_weight: Data = None) -> float:
        """The share of the rows of X (n, p) whose label y (n,) is predicted.

        Examples:
            >>> from torch_ddspls.datasets import make_latent
            >>> X, Y = make_latent(100, 120, random_state=0)
            >>> DDSPLSClassifier([0.4]).fit(X, Y[:, 0] > 0).score(X, Y[:, 0] > 0) > 0.8
            True
        """
        predicted, observed = self.predict(X).reshape(-1).tolist(), label_list(y, "y")
        check_rows("y", len(observed), len(predicted))
        hits = [guess == label for guess, label in zip(predicted, observed, strict=True)]
        correct = torch.tensor(hits, dtype=torch.float64, device="cpu")
        weights = read_weights(sample_weight, correct)
        return float(correct.mean() if weights is None else correct @ weights / weights.sum())
