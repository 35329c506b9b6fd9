"""The base of every model: a module that has options, holds a result and saves both."""

import functools
import inspect
import reprlib
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, distributed

from .._inputs.arrays import Data
from .._inputs.options import check_choice, check_memory, check_random_state
from .._inputs.training import TrainingData, read_training_data
from .._report.tables.weights import Weights
from .._results.linear import ScoreResult
from .._runtime.devices import is_mps
from .._runtime.errors import warn
from .._runtime.writing import File, describe
from .files import decode_option, read_model, write_model
from .fitted import FittedModule
from .parallel import watch_data_parallel
from .state import PRECISIONS
from .versions import FORMAT_VERSION, migrate, read_pickle, stamp_pickle

M = TypeVar("M", bound="Model")


class Model(FittedModule):
    """A module that is fitted rather than trained.

    A subclass keeps each constructor argument in an attribute of the same name, checks them in
    `_check_options` at construction and at `fit`, and ends `fit` with `_commit`.
    """

    #: The dataclasses that may appear among the options of a saved file.
    _option_classes: ClassVar[tuple[type, ...]] = ()
    _missing_choices: ClassVar[tuple[str, ...]] = ("error", "mean", "model")

    n_features_in_: int
    n_components_: int
    feature_names_in_: list[str] | None
    x_scale_: Tensor
    x_rotations_: Tensor

    def __init__(
        self,
        *,
        missing: str,
        progress: bool | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(device, dtype)
        self.missing = missing
        self.progress = progress

    def __getstate__(self) -> dict[str, Any]:
        return stamp_pickle(super().__getstate__())  # type: ignore[no-untyped-call]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, version = read_pickle(state, self._defaults())
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if version < FORMAT_VERSION:
            self._set_entries(migrate(self._entries(), self._saved_name, version))

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        # `DistributedDataParallel` calls this just before it takes its network. That is the last
        # moment for the hook, which a process without a process group thus never gets.
        is_eager = not torch.compiler.is_compiling()
        if is_eager and distributed.is_available() and distributed.is_initialized():
            watch_data_parallel()
        return super().named_modules(*args, **kwargs)

    def _check_options(self) -> None:
        check_choice("missing", self.missing, self._missing_choices)
        check_choice("progress", self.progress, (None, True, False))
        check_random_state(getattr(self, "random_state", None))
        check_memory(getattr(self, "max_memory", None))
        if self.dtype is not None and self.dtype not in PRECISIONS:
            raise ValueError(
                f"dtype must be None, torch.float32 or torch.float64; got {self.dtype!r}."
            )
        try:
            if self.device is not None:
                torch.device(self.device)
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"device is not a torch device; got {self.device!r}.") from error

    @classmethod
    @functools.cache
    def _defaults(cls) -> Mapping[str, Any]:
        own = next(c for c in reversed(cls.__mro__) if "_saved_name" in vars(c))
        return {name: p.default for name, p in inspect.signature(own).parameters.items()}

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._defaults()}

    def extra_repr(self) -> str:
        """The options that differ from their defaults, then the size of the fit."""
        short = reprlib.Repr()
        short.maxother = 100
        options = [
            f"{name}={' '.join(short.repr(getattr(self, name)).split())}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        ]
        return ", ".join([*options, f"fitted: {self._describe()}" if self._fitted else "unfitted"])

    def _describe(self) -> str:
        return f"{self.n_features_in_} features, {self.n_components_} components"

    def _read(self, *data: Data, **kind: Any) -> TrainingData:
        """Check the options, and convert the data of a fit to checked tensors as they say."""
        self._check_options()
        kind = {"missing": self.missing, "device": self.device, "dtype": self.dtype} | kind
        return read_training_data(*data, **kind)

    def _weights(self) -> Weights:
        """The arrays and names that `export_weights` writes. A subclass adds its own."""
        weights, fit = Weights(self._saved_name), self._held(ScoreResult)
        weights.info["missing"] = self.missing
        weights.add_axis("feature", fit.feature_names)
        weights.add_axis("component", range(1, fit.n_components_ + 1))
        weights.take(self, "x_mean x_scale", "feature")
        weights.take(self, "x_rotations", "feature", "component")
        if self.missing == "model" and fit.fill is not None:
            weights.add_axis("factor", range(1, fit.fill.loadings.shape[1] + 1))
            for name, values in vars(fit.fill).items():
                weights.add(f"fill_{name}", values, *("feature", "factor")[: values.ndim])
        return weights

    def _warn_of_no_fill(self) -> None:
        if self.missing == "model":
            warn(
                'The layer of to_linear does not fill missing values, as missing="model" does: '
                "NaN in its input gives NaN. Give it complete rows, or use the module itself."
            )

    def transform(self, X: Data, n_components: int | None = None) -> Tensor:
        """The scores (..., components) of X (..., p), or only the first `n_components`.

        Examples:
            >>> from torch_ddspls import DDSPLS, datasets
            >>> X, Y = datasets.make_latent(50, 120, random_state=0)
            >>> DDSPLS([0.5, 0.5]).fit(X, Y).transform(X).shape
            torch.Size([50, 2])
        """
        fit = self._held(ScoreResult)
        rows, dtype = fit.read(X)
        return fit.project(rows, n_components).to(dtype)

    def export_weights(self, path: File, *, format: str | None = None) -> None:
        """Write the fit's arrays and names for other programs, atomically.

        The extension chooses the format: `.npz` (without pickle), `.json` or `.csv`. A binary file
        object needs `format`: "npz", "json" or "csv". Each array has the shape and the name of
        its attribute, less the underscore. A CSV file has a row for each variable.

        Examples:
            >>> import tempfile
            >>> import numpy as np
            >>> from torch_ddspls import DDSPLS, datasets
            >>> model = DDSPLS([0.5]).fit(*datasets.make_latent(50, 120, random_state=0))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.export_weights(f"{folder}/weights.npz")
            ...     with np.load(f"{folder}/weights.npz") as weights:
            ...         weights["coef"].shape, weights["target_names"].tolist()
            ((3, 120), ['y0', 'y1', 'y2'])
        """
        self._weights().write(path, format)

    def save(self, path: File) -> None:
        """Write options and fit to a path, atomically, or a binary file. It holds no rows of X.

        Examples:
            >>> import tempfile
            >>> from torch_ddspls import DDSPLS, datasets
            >>> model = DDSPLS([0.5]).fit(*datasets.make_latent(50, 120, random_state=0))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.save(f"{folder}/model.pt")
            ...     DDSPLS.load(f"{folder}/model.pt").coef_.equal(model.coef_)
            True
        """
        options = {name: value for name, value in self._options().items() if name != "device"}
        write_model(path, self._saved_name, options, self.state_dict())

    @classmethod
    def load(cls: type[M], path: File, *, device: torch.device | str | None = None) -> M:
        """Read what `save` wrote, from a path or a binary file, onto `device`. No code runs.

        The default is the CPU. On Apple's MPS, a float64 fit becomes float32.

        Examples:
            >>> import tempfile
            >>> from torch_ddspls import DDSPLS
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     DDSPLS(criterion="auto").save(f"{folder}/model.pt")
            ...     DDSPLS.load(f"{folder}/model.pt")
            DDSPLS(criterion='auto', unfitted)
        """
        content = read_model(path, cls._saved_name)
        classes = {option.__name__: option for option in cls._option_classes}
        needs_float32 = is_mps(device)
        try:
            options = {k: decode_option(v, classes) for k, v in content["options"].items()}
            model = cls(**options)
            (model.float() if needs_float32 else model).load_state_dict(content["state"])
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            problem = f"{describe(path)} does not hold a whole {cls.__name__}: {error}"
            raise ValueError(problem) from error
        if device is not None:
            model.to(device).device = device
        return model
