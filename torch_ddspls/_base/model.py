"""The base of every model: options, placement, saving, and the reading of new rows."""

import inspect
import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor

from .._inputs.arrays import Data, select_columns, to_tensor
from .._inputs.checks import IMPUTE_HINT, check_finite
from .._inputs.options import check_choice
from .._runtime.modes import is_autocast
from .files import PathLike, decode_option, read_model, write_model
from .state import FittedState

if TYPE_CHECKING:
    from .._report.tables.weights import Weights

M = TypeVar("M", bound="Model")
_PRECISIONS = (torch.float32, torch.float64)


class Model(FittedState):
    """A module that is fitted rather than trained.

    A subclass keeps each constructor argument in an attribute of the same name, checks them in
    `_check_options` at construction and at `fit`, and ends `fit` with `_commit`.
    """

    #: The dataclasses that may appear among the options of a saved file.
    _option_classes: ClassVar[tuple[type, ...]] = ()
    _missing_choices: ClassVar[tuple[str, ...]] = ("error", "mean")

    n_features_in_: int
    feature_names_in_: list[str] | None
    x_mean_: Tensor
    x_scale_: Tensor

    def __init__(
        self,
        *,
        missing: str,
        progress: bool | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.missing = missing
        self.progress = progress
        self.device = device
        self.dtype = dtype

    def _check_options(self) -> None:
        check_choice("missing", self.missing, self._missing_choices)
        check_choice("progress", self.progress, (None, True, False))
        if self.dtype is not None and self.dtype not in _PRECISIONS:
            raise ValueError(
                f"dtype must be None, torch.float32 or torch.float64; got {self.dtype!r}."
            )
        try:
            if self.device is not None:
                torch.device(self.device)
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"device is not a torch device; got {self.device!r}.") from error

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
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
        return f"{self.n_features_in_} features"

    def _placement(self) -> tuple[torch.device | str | None, torch.dtype | None]:
        held = self.x_mean_.device if self._fitted else None
        return held if self.device is None else self.device, self.dtype

    def _apply(self: M, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> M:
        # `.to`, `.double` and the like also bind later fits and loads. They reach a nested
        # module only as `fn`, so see what that does to empty tensors.
        before = torch.device(self._placement()[0] or "cpu")
        half, single = (
            fn(torch.empty(0, dtype=dtype, device=before)) for dtype in (torch.half, torch.float32)
        )
        held = {name: getattr(self, name) for name in self._tensor_names}
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if single.dtype not in _PRECISIONS:  # 16 bits would ruin the fit, so it stops at 32
            for name, tensor in held.items():
                if tensor.is_floating_point():
                    setattr(self, name, tensor.to(single.device, torch.float32))
        if single.device != before:
            self.device = single.device
        if half.dtype == single.dtype:
            self.dtype = single.dtype if single.dtype in _PRECISIONS else torch.float32
        return self

    def _read_rows(self, X: Data, *, check: bool = True) -> tuple[Tensor, torch.dtype]:
        """New rows (..., p), ready to compute with, and the precision to answer in."""
        self._require_fit()
        mean = self.x_mean_
        if not isinstance(X, Tensor):
            X = select_columns(X, self.feature_names_in_, "X")
        rows = to_tensor(X, "X")
        if rows.ndim == 0 or rows.shape[-1] != self.n_features_in_:
            raise ValueError(
                f"X has shape {tuple(rows.shape)}, but the model was fitted on "
                f"{self.n_features_in_} columns. Pass (..., {self.n_features_in_})."
            )
        answer = rows.dtype if rows.is_floating_point() else mean.dtype
        dtype = torch.promote_types(torch.promote_types(answer, mean.dtype), torch.float32)
        if mean.device.type == "mps":
            answer, dtype = torch.float32 if answer == torch.float64 else answer, torch.float32
        rows = rows.to(mean.device, dtype)
        impute = self.missing == "mean"
        if check:
            check_finite(rows, "X", self.feature_names_in_, allow_nan=impute, hint=IMPUTE_HINT)
        return (torch.where(rows.isnan(), mean, rows) if impute else rows), answer

    def _read_layer_input(self, X: Data) -> tuple[Tensor, torch.dtype]:
        """As `_read_rows`, but under autocast an overflow is the gradient scaler's to handle."""
        return self._read_rows(X, check=not (isinstance(X, Tensor) and is_autocast(X.device)))

    def _feature_names(self) -> list[str]:
        """What reports call the columns of X."""
        return self.feature_names_in_ or [f"x{j}" for j in range(self.n_features_in_)]

    def _weights(self) -> "Weights":
        """What `export_weights` writes. A subclass adds its own arrays."""
        from .._report.tables.weights import Weights

        weights = Weights(self._saved_name)
        weights.info["missing"] = self.missing
        weights.add_axis("feature", self._feature_names())
        weights.add("x_mean", self.x_mean_, "feature")
        weights.add("x_scale", self.x_scale_, "feature")
        return weights

    def export_weights(self, path: PathLike) -> None:
        """Write the fit's arrays and names for other programs, atomically.

        The extension chooses the format: `.npz` (without pickle), `.json` or `.csv`. Each array
        has the shape and the name of its attribute, less the underscore. A CSV file has a row
        for each variable.

        Examples:
            >>> import tempfile
            >>> import numpy as np
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> model = DDSPLS([0.5]).fit(*make_latent(50, 120, random_state=0))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.export_weights(f"{folder}/weights.npz")
            ...     with np.load(f"{folder}/weights.npz") as weights:
            ...         weights["coef"].shape, weights["target_names"].tolist()
            ((3, 120), ['y0', 'y1', 'y2'])
        """
        self._require_fit()
        self._weights().write(path)

    def save(self, path: PathLike) -> None:
        """Write options and fit to one file, atomically. It holds no rows of X.

        Examples:
            >>> import tempfile
            >>> from torch_ddspls import DDSPLS
            >>> from torch_ddspls.datasets import make_latent
            >>> model = DDSPLS([0.5]).fit(*make_latent(50, 120, random_state=0))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.save(f"{folder}/model.pt")
            ...     DDSPLS.load(f"{folder}/model.pt").coef_.equal(model.coef_)
            True
        """
        options = {name: value for name, value in self._options().items() if name != "device"}
        write_model(path, self._saved_name, options, self.state_dict())

    @classmethod
    def load(cls: type[M], path: PathLike, *, device: torch.device | str | None = None) -> M:
        """Read a file that `save` wrote, onto `device` (default: the CPU). No code runs.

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
        try:
            options = {k: decode_option(v, classes) for k, v in content["options"].items()}
            model = cls(**options)
            model.load_state_dict(content["state"])
        except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} does not hold a whole {cls.__name__}: {error}") from error
        if device is not None:
            model.to(device).device = device
        return model
