"""The base of every model: a module that has options, holds a result and saves both."""

import inspect
import json
import reprlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from .._inputs.arrays import Data
from .._inputs.options import check_choice, check_integer, check_random_state
from .._inputs.training import TrainingData, read_training_data
from .._report.tables.weights import Weights
from .._results.linear import ScoreResult
from .._results.saved import entry_names, flatten, rebuild
from .._runtime.errors import NotFittedError
from .._runtime.writing import PathLike
from .files import decode_option, read_model, write_model
from .state import HEADER, read_entries, read_header, write_header
from .versions import FORMAT_VERSION, migrate, read_pickle, stamp_pickle

M = TypeVar("M", bound="Model")
R = TypeVar("R", bound=ScoreResult)
_PRECISIONS = (torch.float32, torch.float64)


class Model(nn.Module):
    """A module that is fitted rather than trained.

    A subclass keeps each constructor argument in an attribute of the same name, checks them in
    `_check_options` at construction and at `fit`, and ends `fit` with `_commit`. The result's
    tensors then are buffers, and its other values attributes that JSON can carry. A `state_dict`
    describes its own shapes, so it loads strictly into a module with any fit, or none.
    """

    #: What files call the model. It never changes, and users' subclasses inherit it.
    _saved_name: ClassVar[str]
    _result_class: ClassVar[type[ScoreResult]]
    #: The dataclasses that may appear among the options of a saved file.
    _option_classes: ClassVar[tuple[type, ...]] = ()
    _missing_choices: ClassVar[tuple[str, ...]] = ("error", "mean")

    n_features_in_: int
    n_components_: int
    feature_names_in_: list[str] | None
    x_mean_: Tensor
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
        super().__init__()
        self.missing = missing
        self.progress = progress
        self.device = device
        self.dtype = dtype
        self._fitted = False
        self._tensor_names: tuple[str, ...] = ()
        self._value_names: tuple[str, ...] = ()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.endswith("_") and not name.startswith("_"):
                self._require_fit()
            return super().__getattr__(name)

    def __getstate__(self) -> dict[str, Any]:
        return stamp_pickle(super().__getstate__())  # type: ignore[no-untyped-call]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, version = read_pickle(state, self._defaults())
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if version < FORMAT_VERSION:
            entries = {n: getattr(self, n) for n in (*self._tensor_names, *self._value_names)}
            self._hold(migrate(entries, self._saved_name, version))

    def _require_fit(self) -> None:
        if not self._fitted:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet: call fit, or load a saved model, "
                "first."
            )

    def _check_options(self) -> None:
        check_choice("missing", self.missing, self._missing_choices)
        check_choice("progress", self.progress, (None, True, False))
        check_random_state(getattr(self, "random_state", None))
        check_integer("max_memory", getattr(self, "max_memory", 1))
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
        return f"{self.n_features_in_} features, {self.n_components_} components"

    def _placement(self) -> tuple[torch.device | str | None, torch.dtype | None]:
        """The device and precision for a loaded fit; None keeps what was saved."""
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

    def _read(self, *data: Data, **kind: Any) -> TrainingData:
        """Check the options, and `read_training_data` under them."""
        self._check_options()
        kind = {"missing": self.missing, "device": self.device, "dtype": self.dtype} | kind
        return read_training_data(*data, **kind)

    def _commit(self, result: ScoreResult) -> None:
        """Replace the whole fit. This is the last step of `fit`, so a failure changes nothing."""
        self._hold(flatten(result))

    def _held(self, kind: type[R]) -> R:
        """The result, or the part that a base class of it has, as the module now holds it."""
        self._require_fit()
        result: R = rebuild(kind, self)
        return result

    def _hold(self, state: Mapping[str, Any]) -> None:
        # Values pass through JSON, so that they are the same after `fit` as after `load`.
        with torch.inference_mode(False), torch.no_grad():
            tensors = {
                name: value.detach().clone(memory_format=torch.contiguous_format)
                for name, value in state.items()
                if isinstance(value, Tensor)
            }
        values = json.loads(json.dumps({k: v for k, v in state.items() if k not in tensors}))
        others = {k: v for k, v in self._buffers.items() if k not in self._tensor_names}
        stale = set(self._value_names) - set(values)
        self.__dict__.update(
            values,
            _buffers=others | tensors,
            _fitted=bool(state),
            _tensor_names=tuple(tensors),
            _value_names=tuple(values),
        )
        for name in stale:
            del self.__dict__[name]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        tensors, values = (
            {name: getattr(self, name) for name in names}
            for names in (self._tensor_names, self._value_names)
        )
        destination[prefix + HEADER] = write_header(self._saved_name, tensors, values)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {HEADER, *self._tensor_names}
        if prefix + HEADER not in state_dict:
            missing_keys.append(prefix + HEADER)
        else:
            try:
                known = entry_names(self._result_class)
                header = read_header(state_dict[prefix + HEADER], self._saved_name, known)
                own = {HEADER, *header["shapes"]}
                absent = [prefix + name for name in own if prefix + name not in state_dict]
                missing_keys.extend(sorted(absent))
                if not absent:  # half a fit is of no use, even with strict=False
                    tensors = {name: state_dict[prefix + name] for name in header["shapes"]}
                    self._hold(read_entries(header, tensors, *self._placement()))
            except ValueError as error:
                error_msgs.append(str(error))
                return
        # What a subclass registered, and unexpected keys, are torch's to deal with.
        rest = {k: v for k, v in state_dict.items() if k.removeprefix(prefix) not in own}
        lacking: list[str] = []
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, lacking, unexpected_keys, error_msgs
        )
        missing_keys.extend(k for k in lacking if k.removeprefix(prefix) not in self._tensor_names)

    def _weights(self) -> Weights:
        """What `export_weights` writes. A subclass adds its own arrays."""
        weights, fit = Weights(self._saved_name), self._held(ScoreResult)
        weights.info["missing"] = self.missing
        weights.add_axis("feature", fit.feature_names)
        weights.add_axis("component", range(1, fit.n_components_ + 1))
        weights.take(self, "x_mean x_scale", "feature")
        weights.take(self, "x_rotations", "feature", "component")
        return weights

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

    def export_weights(self, path: PathLike) -> None:
        """Write the fit's arrays and names for other programs, atomically.

        The extension chooses the format: `.npz` (without pickle), `.json` or `.csv`. Each array
        has the shape and the name of its attribute, less the underscore. A CSV file has a row
        for each variable.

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
        self._weights().write(path)

    def save(self, path: PathLike) -> None:
        """Write options and fit to one file, atomically. It holds no rows of X.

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
