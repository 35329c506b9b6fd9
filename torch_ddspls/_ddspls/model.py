"""What `DDSPLS` and `DDSPLSClassifier` share: the options, and the public methods."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import torch
from torch import Tensor

from .._base.files import encode_option
from .._base.latent import LatentModel
from .._base.linear import Output
from .._base.versions import FORMAT_VERSION, check_version
from .._inputs.arrays import Data
from .._inputs.batches.loader import Batch
from .._inputs.options import check_flag
from .._report.tables.summary import Summary
from .._report.tables.weights import Weights
from .._runtime.collective import Collective
from .compact import compact
from .estimation.fitter import Fitter
from .estimation.settings import Criterion, Solver, read_decay, read_settings
from .report.summary import summarize
from .results import PruningCurve, SelectionPath, SparseResult, Stability, Tuning
from .streams.stream import Stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

S = TypeVar("S", bound="SparseModel")
_LOCAL_OPTIONS = ("max_memory", "progress", "device", "dtype")  # these may differ between ranks


class SparseModel(LatentModel):
    """A ddsPLS model. `DDSPLS` documents the options and attributes."""

    _result_class = SparseResult
    _target: ClassVar[str]  # what Y holds
    _stream: Stream | None = None  # what `partial_fit` has gathered

    lambdas_: Tensor
    ridge_: float
    scale_: bool

    def __init__(
        self,
        lambdas: Sequence[float] | Tensor | None = None,
        *,
        n_components: int | None = None,
        max_components: int = 30,
        criterion: Criterion = "gap",
        lambda_grid: int | Sequence[float] | Tensor = 100,
        lambda_floor: Literal["auto"] | float = "auto",
        n_bootstrap: int = 50,
        min_q2: float = 0.0,
        min_built: float = 0.9,
        min_effect: float = 0.4,
        max_features: int | None = None,
        ridge: float | None = None,
        scale: bool | Literal["auto"] = True,
        keep_signs: bool = False,
        solver: Solver = "auto",
        decay: float = 1.0,
        output: Output = "predictions",
        missing: Literal["error", "mean", "model"] = "error",
        random_state: int | torch.Generator | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(missing=missing, progress=progress, device=device, dtype=dtype)
        # Thresholds are options: a learned tensor must not become a parameter or keep its graph.
        self.lambdas = lambdas.tolist() if isinstance(lambdas, Tensor) else lambdas
        self.n_components = n_components
        self.max_components = max_components
        self.criterion = criterion
        self.lambda_grid = lambda_grid.tolist() if isinstance(lambda_grid, Tensor) else lambda_grid
        self.lambda_floor = lambda_floor
        self.n_bootstrap = n_bootstrap
        self.min_q2 = min_q2
        self.min_built = min_built
        self.min_effect = min_effect
        self.max_features = max_features
        self.ridge = ridge.item() if isinstance(ridge, Tensor) else ridge
        self.scale = scale
        self.keep_signs = keep_signs
        self.solver = solver
        self.decay = decay
        self.output = output
        self.random_state = random_state
        self.max_memory = max_memory
        self._check_options()

    def _check_options(self) -> None:
        super()._check_options()
        read_settings(self._options())

    @property
    def tuning_(self) -> Tuning | None:
        """All curves of the search; None after a fit at given thresholds."""
        return self._held(SparseResult).tuning

    @property
    def stability_(self) -> Stability | None:
        """The spread of the fit over the resamples; None after a fit at given thresholds."""
        return self._held(SparseResult).stability

    @property
    def pruning_(self) -> PruningCurve | None:
        """Q² against the number of columns; None unless `criterion="prune"` tuned the fit."""
        return self._held(SparseResult).pruning

    @property
    def path_(self) -> SelectionPath | None:
        """Q² against the number of columns, and their order; None unless `criterion="predict"`."""
        return self._held(SparseResult).path

    def compact(self: S) -> S:
        """A copy that takes only the selected columns, with their order, names and blocks.

        It predicts and transforms as this model does. Outlier distances and the explained variance
        of X refer to those columns alone, and `missing="model"` fills from them alone.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(200, 120, random_state=0)
            >>> model = DDSPLS(random_state=0).fit(X, Y)
            >>> small = model.compact()
            >>> small.n_features_in_, small(X[:, model.x_support_]).allclose(model(X))
            (75, True)
        """
        result = compact(self._held(SparseResult))
        model = copy.deepcopy(self)
        model._stream = None
        model._commit(result)
        return model

    def summary(self) -> Summary:
        """The report on the fit, as text, HTML, plain values, JSON or data frames.

        Its tables are "components", "explained_variance", "responses", "variables", "errors" and
        "coefficients". `criterion="predict"` adds "path", and "prune" adds "pruning". A classifier
        has "confusion" in place of "errors", and "labels" if a row has several. A fit on a dict
        also has "blocks".

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(200, 120, random_state=0)
            >>> summary = DDSPLS(random_state=0).fit(X, Y).summary()
            >>> summary["components"]["n_features"], len(summary["variables"])
            ([50, 25], 75)
        """
        return summarize(self._held(SparseResult), self._saved_name)

    def plot(self, kind: str = "overview", ax: Any = None, **options: Any) -> "Figure":
        """Draw the fit, and return the matplotlib figure without showing it.

        Args:
            kind: "overview"; against the number of columns, "path" or "pruning"; against λ,
                "criterion", "q2", "r2", "q2_component", "r2_component" or "proportion";
                "x_weights", "y_weights", "x_loadings" or "y_loadings"; "predictions",
                "coefficients", "scores", "selection", "explained_variance", "outliers" or
                "blocks"; and for a classifier "reliability".
            ax: None for a new figure, an `Axes`, or a sequence with one for each panel.
            **options: `components`, numbered from 1, for curves, weights, loadings and scores.
                `responses`, names or positions, for "predictions" and "coefficients", which also
                takes `standardized`. `color` (n,) and `biplot` for "scores". New rows `X` (m, p)
                for "scores" and "outliers", and with their `Y` for "predictions" and "reliability".

        Examples:
            >>> from matplotlib import pyplot
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> figure = DDSPLS([0.5, 0.5]).fit(X, Y).plot("scores", color=Y[:, 0] > 0)
            >>> figure.axes[0].get_title()
            'Scores'
            >>> pyplot.close(figure)
        """
        from .._report.drawing.canvas import draw
        from .report.plots import kinds

        fit = self._held(SparseResult)
        return draw(kinds(fit), fit, kind, ax, options)

    def _weights(self) -> Weights:
        weights = super()._weights()
        weights.take(self, "lambdas", "component")
        weights.info.update(ridge=self.ridge_, scale=self.scale_)
        return weights

    def _describe(self) -> str:
        selected = "" if self.x_support_.is_meta else f", {int(self.x_support_.sum())} selected"
        return super()._describe() + selected

    @contextmanager
    def _fitter(self, process_group: Any, sharded: bool, local: bool = False) -> Iterator[Fitter]:
        """A block in which to fit, with the same options on all ranks. A `local` one needs none."""
        collective = Collective(None if local else process_group)
        with collective.sync_errors():
            self._check_options()
            if check_flag("sharded", sharded) and process_group is None:
                raise ValueError(
                    "sharded=True needs the process_group whose ranks hold the shards."
                )
            if collective.size > 1:
                options = {k: v for k, v in self._options().items() if k not in _LOCAL_OPTIONS}
                if isinstance(self.random_state, torch.Generator):
                    options["random_state"] = "a generator"  # only that of rank 0 is used
                facts = {name: encode_option(value) for name, value in options.items()}
                collective.assert_same({"the model": self._saved_name, "sharded": sharded, **facts})
            read = partial(self._read, target=self._target)
            device = None if self.device is None else torch.device(self.device)
            settings = read_settings(self._options(), self._target == "classes")
            yield Fitter(settings, read, collective, sharded, device)

    def _convert(self, fn: Callable[[Tensor], Tensor], apply: Callable[[], object]) -> None:
        super()._convert(fn, apply)
        # The meta device would lose the moments, and no `state_dict` could bring them back.
        if self._stream is not None and torch.device(self.device or "cpu").type != "meta":
            self._stream = self._stream.placed(self.device, self.dtype)

    def _forget(self) -> None:
        super()._forget()
        self._stream = None

    def _replace_fit(self, result: SparseResult, collective: Collective) -> None:
        self._commit(self._oriented(result, collective))
        self._stream = None

    def _fit(self, X: Data, Y: Data, *, process_group: Any, sharded: bool, **rows: Data) -> None:
        """`fit`, whose arguments about rows are `sample_weight`, `groups` and `resamples`."""
        with self._fitter(process_group, sharded) as fitter:
            result = fitter.fit(X, Y, **rows)
        self._replace_fit(result, fitter.collective)

    def fit_loader(
        self: S,
        loader: Iterable[Any],
        encoder: Callable[[Any], Tensor] | None = None,
        **fit_options: Any,
    ) -> S:
        """Fit on all batches of any iterable, in one pass.

        Where `solver` takes the moments, memory does not grow with the rows, and `x_scores_` holds
        only a sample of them. Otherwise all rows are gathered for `fit`.

        Args:
            loader: Gives pairs of inputs (batch, ...) and targets (batch,) or (batch, q), or
                dicts with "X" and "Y". A dict may also hold "sample_weight" and "groups". A third
                item of a tuple is a dict of those, or floating-point weights (batch,).
            encoder: Turns inputs into features (batch, p), as `LayerFeatures` does. Its modules
                run in eval mode and without gradients, on inputs of their device and precision. It
                gets the keys of a dict, or the mask of (inputs, mask, targets), as keywords if it
                names them. With features (batch, tokens, p) and targets (batch, tokens), the rows
                are the tokens, less padding and those labelled −100.
            **fit_options: As for `fit`. Entries for each row need a loader that keeps their order.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> batches = (datasets.make_latent(500, 120, seed) for seed in range(20))
            >>> model = DDSPLS(n_components=2, random_state=0).fit_loader(batches)
            >>> model.summary().facts["n_samples"], len(model.x_scores_)
            (10000, 2000)
        """
        group = fit_options.get("process_group")
        is_ours = type(self).fit.__module__.startswith("torch_ddspls.")  # else it must see the data
        with self._fitter(group, fit_options.get("sharded", False)) as fitter:
            batches = self._batches(loader, encoder, fit_options)
            found = fitter.fit_loader(batches, fit_options, may_stream=is_ours and group is None)
        if isinstance(found, Batch):
            self.fit(found.features, found.targets, **fit_options | found.extras)
        else:
            self._replace_fit(found, fitter.collective)
        return self

    def _partial_fit(
        self,
        batch: Batch,
        *,
        refit: bool,
        decay: float | None,
        process_group: Any,
        sharded: bool,
        classes: Data = None,
    ) -> None:
        """`partial_fit`, for a batch that carries its `sample_weight` and `groups`."""
        with self._fitter(process_group, sharded, local=sharded and not refit) as fitter:
            check_flag("refit", refit)
            decay = read_decay(self.decay if decay is None else decay)
            stream = self._stream and self._stream.placed(self.device, self.dtype)
            if stream is None and classes is None and self._fitted:
                classes = self._held(SparseResult).classes
            self._stream = fitter.add_batch(stream, batch, classes, decay, self._fitted)
            result = fitter.fit_stream(self._stream, wait=True) if refit else None
        if result is not None:
            is_same = self._fitted and self.n_features_in_ == result.n_features_in_
            collective = fitter.collective
            self._commit(self._oriented(result, collective, collective.broadcast(is_same)))

    def moments(self) -> dict[str, Any]:
        """A checkpoint of what `partial_fit` has gathered, which `save` and `state_dict` omit.

        It holds tensors and plain values, for `torch.save`; among them up to 2,000 rows of X.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(100, 120, random_state=0)
            >>> checkpoint = DDSPLS([0.5]).partial_fit(X[:60], Y[:60], refit=False).moments()
            >>> model = DDSPLS([0.5]).load_moments(checkpoint).partial_fit(X[60:], Y[60:])
            >>> model.coef_.allclose(DDSPLS([0.5]).fit(X, Y).coef_)
            True
        """
        if self._stream is None:
            raise ValueError("This model holds no moments: only partial_fit keeps them.")
        return {"version": FORMAT_VERSION, "model": self._saved_name, **self._stream.state()}

    def load_moments(self: S, moments: Mapping[str, Any]) -> S:
        """Go on from a checkpoint of `moments`. The fit stays as it is until the next refit.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(100, 120, random_state=0)
            >>> DDSPLS([0.5]).load_moments(DDSPLS([0.5]).partial_fit(X, Y).moments())
            DDSPLS(lambdas=[0.5], unfitted)
        """
        if not isinstance(moments, Mapping) or moments.get("model") != self._saved_name:
            raise ValueError(f"This is not what the moments() of a {self._saved_name} returns.")
        check_version(moments.get("version"), "The checkpoint of moments")
        try:
            self._stream = Stream.restore(moments, self.device, self.dtype)
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise ValueError(f"The checkpoint of moments is damaged: {error}") from error
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stream": self._stream and self.moments()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_stream": None})
        if moments := state.get("_stream"):
            self._stream = Stream.restore(moments, None, None)
