"""The `FastICA` module."""

from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from ..._base.direct import direct_scores
from ..._base.layers import score_layer
from ..._base.model import Model
from ..._diagnostics.training import warn_of_extremes
from ..._inputs.arrays import Data
from ..._report.tables.summary import Summary
from ..._report.tables.weights import Weights
from ..._runtime.modes import fitting
from .functions import ICAResult, read_start, separate
from .iteration import Algorithm, Contrast, Settings
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FastICA(Model):
    """Independent component analysis, with signals ranked by the variance that they explain.

    The model is X = `x_mean_` + S @ `mixing_`, for independent signals S of variance 1.

    Args:
        n_components: The number of signals, k. They are sought among the first k principal
            components. None takes the size of `w_init`, or else the rank of centred X.
        algorithm: "parallel" updates all signals together and symmetrically. "deflation" finds
            one after the other, and its result depends on the start.
        fun: The contrast: "logcosh", or "exp", which outliers affect less.
        alpha: The steepness of "logcosh", from 1 to 2.
        tol: Stop once no direction turns by more than 1 − |cos| = `tol` in a step. None is
            1e-10 in float64 and 1e-6 in float32.
        max_iter: The most steps; with "deflation", for each signal.
        w_init: (k, k), the start: each row mixes the whitened principal components. None draws it.
        missing, random_state, progress, device, dtype: As in `DDSPLS`.

    Attributes:
        n_components_: k.
        pve_: (k,) the percentage of the variance of X that each signal explains, decreasing.
        mixing_: (k, p) in raw units, a row for each signal: the transpose of scikit-learn's.
            The largest entry of each row is positive.
        x_rotations_: (p, k), the unmixing matrix of centred X.
        x_mean_, x_scale_: (p,). The scale is 1: X is only centred.
        n_iter_: The steps taken; with "deflation", the most for one signal.
        converged_: Whether they met the tolerance.
        n_features_in_, feature_names_in_: As in `DDSPLS`.

    Examples:
        >>> t = torch.arange(100.0, dtype=torch.float64)
        >>> signals = torch.stack([(t / 2).sin(), ((t % 30 - 15).abs() - 15) / 5], 1)
        >>> X = signals @ signals.new_tensor([[-0.141, -0.301], [-0.293, 0.603]])
        >>> [round(value, 2) for value in FastICA().fit(X).pve_.tolist()]
        [86.84, 13.16]
    """

    _saved_name = "FastICA"
    _result_class = ICAResult

    pve_: Tensor
    mixing_: Tensor
    n_iter_: int
    converged_: bool

    def __init__(
        self,
        n_components: int | None = None,
        *,
        algorithm: Algorithm = "parallel",
        fun: Contrast = "logcosh",
        alpha: float = 1.0,
        tol: float | None = None,
        max_iter: int = 200,
        w_init: Data = None,
        missing: Literal["error", "mean", "model"] = "error",
        random_state: int | torch.Generator | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        self.n_components = n_components
        self.algorithm = algorithm
        self.fun = fun
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        # As a list it is a plain option: not a parameter, and with no graph.
        start = read_start(w_init, n_components)[1]
        self.w_init = None if start is None else start.tolist()
        self.random_state = random_state
        self._check_options()

    def _plan(self) -> tuple[int | None, Tensor | None, Settings]:
        """The checked options: the number of signals, the start, and those of the iteration."""
        settings = Settings(self.algorithm, self.fun, self.alpha, self.tol, self.max_iter)
        return *read_start(self.w_init, self.n_components), settings

    def _check_options(self) -> None:
        super()._check_options()
        self._plan()

    def fit(self, X: Data, Y: Data = None, *, sample_weight: Data = None) -> "FastICA":
        """Find the signals, and return the module. If this fails, an earlier fit stays whole.

        X (n, p) and `sample_weight` are as in `DDSPLS.fit`. Y is ignored, so that the model can
        stand where a supervised one does.

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> FastICA(random_state=0).fit(X).mixing_.shape
            torch.Size([3, 3])
        """
        data = self._read(X, None, sample_weight, target="none")
        values, plan = data.x.values, self._plan()
        with fitting(values.device):
            fit = separate(values, data.weights, *plan, self.random_state, self.progress)
        result = ICAResult(
            n_features_in_=values.shape[1],
            feature_names_in_=data.x.names,
            n_components_=len(fit.pve),
            x_scale_=torch.ones_like(fit.x_mean),
            **{f"{name}_": value for name, value in vars(fit).items()},
            fill=data.fill,
            facts={"algorithm": self.algorithm, "fun": self.fun, "n_samples": len(values)},
        )
        warn_of_extremes(data)
        self._commit(result)
        return self

    def forward(self, X: Data) -> Tensor:
        """The signals (..., k) of mixtures X (..., p).

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> FastICA(random_state=0).fit(X)(X.view(5, 100, 3)).shape
            torch.Size([5, 100, 3])
        """
        if (signals := direct_scores(self, X)) is not None:
            return signals
        fit = self._held(ICAResult)
        rows, dtype = fit.read(X, as_layer=True)
        return fit.project(rows).to(dtype)

    def fit_transform(self, X: Data, Y: Data = None, *, sample_weight: Data = None) -> Tensor:
        """Fit on X (n, p), and return its signals (n, k).

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> FastICA(random_state=0).fit_transform(X).shape
            torch.Size([500, 3])
        """
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def inverse_transform(self, T: Data) -> Tensor:
        """The mixtures (..., p) of signals T (..., k), or of only the first few.

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> model = FastICA(random_state=0).fit(X)
            >>> torch.allclose(model.inverse_transform(model.transform(X)), X, atol=1e-5)
            True
        """
        return self._held(ICAResult).reconstruct(T, self.mixing_.T, "signals")

    def to_linear(self, *, keep_zeros: bool = False) -> nn.Linear:
        """A trainable `nn.Linear` from raw X (..., p) to its signals (..., k). It does not impute.

        `keep_zeros` holds the zero weights of constant columns at zero in training.

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> FastICA(random_state=0).fit(X).to_linear()
            Linear(in_features=3, out_features=3, bias=True)
        """
        self._warn_of_no_fill()
        return score_layer(self._held(ICAResult), keep_zeros)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.add("mixing", self.mixing_, "component", "feature")
        weights.add("pve", self.pve_, "component")
        return weights

    def summary(self) -> Summary:
        """The tables "components", with the variance explained, and "mixing".

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> round(FastICA(random_state=0).fit(X).summary()["components"]["cumulative"][-1])
            100
        """
        return summarize(self._held(ICAResult))

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw one view of the fit, and return the figure without showing it.

        Args:
            kind: "overview", "pve", "mixing" or "signals".
            ax: Matplotlib axes to draw on, one or a sequence; None for a new figure.
            **options: `components` (from 1) for "mixing" and "signals". "signals" needs the
                mixtures `X` (n, p), and also takes the true `sources` (n, m) and `columns` of X.

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> figure = FastICA(random_state=0).fit(X).plot("signals", X=X)
            >>> len(figure.axes)
            6
        """
        from ..._report.drawing.canvas import draw
        from .plots import KINDS

        return draw(KINDS, self._held(ICAResult), kind, ax, options)
