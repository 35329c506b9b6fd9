"""The module that stores a fit. An entry is one named tensor or other value of that fit."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from .._internals.checkpoint import attached_tensors, wrap_state
from .._internals.module import ManagedBuffersModule
from .._results.linear import ScoreResult
from .._results.saved import entry_names, flatten, prepare, rebuild
from .._runtime.errors import NotFittedError
from .buffers import Code, decode, encode, encode_all
from .state import HEADER, PRECISIONS, read_entries, read_header, write_header

R = TypeVar("R", bound=ScoreResult)


def _sets_device(fn: Callable[[Tensor], Tensor]) -> bool:
    """Whether `fn` moves tensors to a device of its own, as `.cpu()` does and `.float()` not."""
    try:
        return not fn(torch.empty(0, device="meta")).is_meta
    except RuntimeError as error:  # nothing can be copied out of the meta device
        return isinstance(error, NotImplementedError)


class FittedModule(ManagedBuffersModule):
    """A module whose fit is stored as buffers and, if not tensors, as attributes that suit JSON.

    A `state_dict` describes its own shapes, so it loads strictly into a module with any fit, or
    none. `device` and `dtype` say where later fits and loads go; None leaves that to the data.
    """

    #: The class name in saved files. It never changes, and users' subclasses inherit it.
    _saved_name: ClassVar[str]
    _result_class: ClassVar[type[ScoreResult]]
    #: By name, how to `decode` the buffers that need it. The mapping is replaced, never mutated.
    _codes: Mapping[str, Code] = {}

    x_mean_: Tensor

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_result_class" in vars(cls):
            prepare(cls._result_class)

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.device = device
        self.dtype = dtype
        self._fitted = False
        self._value_names: tuple[str, ...] = ()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name == HEADER:  # distributed checkpoints look up each key of the state_dict
                return write_header(self._saved_name, self._entries())
            if name.endswith("_") and not name.startswith("_"):
                self._require_fit()
            value = super().__getattr__(name)
            return decode(value, self._codes[name]) if name in self._codes else value

        def __setattr__(self, name: str, value: Any) -> None:
            if isinstance(value, Tensor) and name in self._codes:
                value, code = encode(value, self.x_mean_.dtype)
                others = {k: v for k, v in self._codes.items() if k != name}
                self._codes = others if code is None else others | {name: code}
            super().__setattr__(name, value)

    def _require_fit(self) -> None:
        if not self._fitted:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet: call fit, or load a saved model, "
                "first."
            )

    def _commit(self, result: ScoreResult) -> None:
        """Replace the whole fit. This is the last step of `fit`, so a failure changes nothing."""
        self._set_entries(flatten(result))

    def _forget(self) -> None:
        """Return to the unfitted state, and keep the options."""
        self._set_entries({})

    def _held(self, kind: type[R]) -> R:
        """The stored fit as a result of class `kind`: the model's own, or a base class of that."""
        self._require_fit()
        if (buffers := self._plain_buffers()) is None:
            return cast(R, rebuild(kind, self._entry))
        # The same without `nn.Module.__getattr__`, which would take longer than a small forward.
        held = vars(self) | buffers
        for name in entry_names(kind).intersection(self._codes):
            held[name] = decode(held[name], self._codes[name])
        return cast(R, rebuild(kind, held.get))

    def _entry(self, name: str, default: Any = None) -> Any:
        return (
            getattr(self, name) if name in self._tensor_names else self.__dict__.get(name, default)
        )

    def _entries(self) -> dict[str, Any]:
        """All tensors and other values of the fit, by name, with their true dtypes."""
        return {name: self._entry(name) for name in (*self._tensor_names, *self._value_names)}

    def _set_entries(self, entries: Mapping[str, Any]) -> None:
        """Replace the stored fit with copies of `entries`. Without any, the module is unfitted."""
        with torch.inference_mode(False), torch.no_grad():
            given = {name: value for name, value in entries.items() if isinstance(value, Tensor)}
            tensors = encode_all(given, given["x_mean_"].dtype) if given else {}
        # Values pass through JSON, so that they are the same after `fit` as after `load`.
        values = json.loads(json.dumps({k: v for k, v in entries.items() if k not in tensors}))
        stale = set(self._value_names) - set(values)
        self._replace_buffers(
            {name: buffer for name, (buffer, _) in tensors.items()},
            **values,
            _codes={name: code for name, (_, code) in tensors.items() if code is not None},
            _fitted=bool(entries),
            _value_names=tuple(values),
        )
        for name in stale:
            del self.__dict__[name]

    def _placement(self) -> tuple[torch.device | str | None, torch.dtype | None]:
        """The device and precision for a loaded fit; None keeps what was saved."""
        held = self.x_mean_.device if self._fitted else None
        return held if self.device is None else self.device, self.dtype

    def _assign(self, entries: Mapping[str, Any]) -> None:
        """Store a fit on its own device and dtype, which replace those set by an earlier `.to`."""
        self._set_entries(entries)
        if self._fitted:
            self.device = None if self.device is None else self.x_mean_.device
            self.dtype = None if self.dtype is None else self.x_mean_.dtype

    def _fit_buffers(self) -> dict[str, Tensor]:
        """The fit's tensors as they are stored, less any that the user has made parameters."""
        buffers = dict(self.named_buffers(recurse=False, remove_duplicate=False))
        return {name: buffers[name] for name in self._tensor_names if name in buffers}

    def _convert(self, fn: Callable[[Tensor], Tensor], apply: Callable[[], object]) -> None:
        """Run `.to`, `.double` or the like, whose `apply` maps `fn` over the module's tensors."""
        # The new device and dtype also apply to later fits and loads. A nested module gets only
        # `fn`, so find them by what that does to empty tensors.
        before = torch.device(self._placement()[0] or "cpu")
        half, single = (
            fn(torch.empty(0, dtype=dtype, device=before)) for dtype in (torch.half, torch.float32)
        )
        held = self._fit_buffers()
        apply()
        if single.dtype not in PRECISIONS:  # 16 bits would ruin the fit, so it stops at 32
            for name, buffer in held.items():
                self.register_buffer(name, buffer.to(single.device, torch.float32))
        if single.device != before or (self.device is None and _sets_device(fn)):
            self.device = single.device
        if half.dtype == single.dtype:
            self.dtype = single.dtype if single.dtype in PRECISIONS else torch.float32

    def _save_entries(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Decode the buffers that torch has put into a `state_dict`, and add the header."""
        entries = self._entries()
        destination.update({prefix + name: entries[name] for name in self._codes})
        header = write_header(self._saved_name, entries)
        if not keep_vars:
            own = {n: destination[prefix + n] for n in self._fit_buffers()}
            tensors, header = wrap_state(own, header)
            destination.update({prefix + name: tensor for name, tensor in tensors.items()})
        destination[prefix + HEADER] = header

    def _load_entries(
        self, state_dict: dict[str, Any], prefix: str, assign: bool, missing_keys: list[str]
    ) -> set[str]:
        """Take the fit from a `state_dict`, and return the names in it that belong to the fit."""
        if prefix + HEADER not in state_dict:
            missing_keys.append(prefix + HEADER)
            return {HEADER, *self._tensor_names}
        encoded = state_dict[prefix + HEADER]
        header = read_header(encoded, self._saved_name, entry_names(self._result_class))
        state_dict = {prefix + k: v for k, v in attached_tensors(encoded).items()} | state_dict
        absent = [prefix + name for name in header["shapes"] if prefix + name not in state_dict]
        missing_keys.extend(sorted(absent))
        if not absent:  # half a fit is of no use, even with strict=False
            tensors = {name: state_dict[prefix + name] for name in header["shapes"]}
            if assign:
                self._assign(read_entries(header, tensors, None, None))
            else:
                self._set_entries(read_entries(header, tensors, *self._placement()))
        return {HEADER, *header["shapes"]}
