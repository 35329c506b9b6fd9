"""An `nn.Module` whose buffers come into being at `fit`, all at once."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from .._runtime.errors import NotFittedError
from .files import FORMAT_VERSION, check_version

#: The `state_dict` entry that holds all that is not a tensor, as UTF-8 JSON. Being a tensor
#: itself, it passes through safetensors and through code that maps over a `state_dict`.
HEADER = "header"


class FittedState(nn.Module):
    """Holds a fit: tensors as buffers, and other values as attributes that JSON can carry.

    A `state_dict` describes its own shapes, so it loads strictly into an unfitted module, or
    into one that holds a fit of another size.
    """

    #: What files call the model. It never changes, and users' subclasses inherit it.
    _saved_name: ClassVar[str]

    def __init__(self) -> None:
        super().__init__()
        self._fitted = False
        self._tensor_names: tuple[str, ...] = ()
        self._value_names: tuple[str, ...] = ()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.endswith("_") and not name.startswith("_"):
                self._require_fit()
            return super().__getattr__(name)

    def _require_fit(self) -> None:
        if not self._fitted:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet: call fit, or load a saved model, "
                "first."
            )

    def _placement(self) -> tuple[torch.device | str | None, torch.dtype | None]:
        """The device and precision for a loaded fit; None keeps what was saved."""
        return None, None

    def _commit(self, **state: Any) -> None:
        """Replace the whole fit. This is the last step of `fit`, so a failure changes nothing.

        Names are part of the saved format, and only those annotated in the class body load
        again. Tensors are copied; other values pass through JSON, so that they are the same
        after `fit` as after `load`.
        """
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
        header = {
            "version": FORMAT_VERSION,
            "model": self._saved_name,
            "shapes": {name: list(getattr(self, name).shape) for name in self._tensor_names},
            "values": {name: getattr(self, name) for name in self._value_names},
        }
        encoded = bytearray(json.dumps(header).encode())
        destination[prefix + HEADER] = torch.frombuffer(encoded, dtype=torch.uint8).clone()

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
                header = self._read_header(state_dict[prefix + HEADER])
                own = {HEADER, *header["shapes"]}
                absent = [prefix + name for name in own if prefix + name not in state_dict]
                missing_keys.extend(sorted(absent))
                if not absent:  # half a fit is of no use, even with strict=False
                    self._restore(header, {n: state_dict[prefix + n] for n in header["shapes"]})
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

    def _read_header(self, encoded: Tensor) -> dict[str, Any]:
        try:
            header = dict(json.loads(bytes(encoded.to(torch.uint8).tolist())))
            version = header["version"]
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.") from error
        check_version(version, "The state_dict")
        model, shapes, values = header.get("model"), header.get("shapes"), header.get("values")
        if not (isinstance(shapes, dict) and isinstance(values, dict)):
            raise ValueError(f"The {HEADER!r} entry of the state_dict is damaged.")
        if model != self._saved_name:
            raise ValueError(f"The state_dict is that of a {model}, not a {self._saved_name}.")
        declared = {name for c in type(self).__mro__ for name in getattr(c, "__annotations__", ())}
        if foreign := sorted({*shapes, *values} - (declared - set(dir(nn.Module())))):
            raise ValueError(f"The state_dict has entries that a {model} lacks: {foreign}.")
        return header

    def _restore(self, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        device, dtype = self._placement()
        placed = {}
        for name, tensor in tensors.items():
            if not isinstance(tensor, Tensor) or list(tensor.shape) != header["shapes"][name]:
                raise ValueError(f"{name} must be a tensor of shape {header['shapes'][name]}.")
            placed[name] = tensor.to(device, dtype if tensor.is_floating_point() else None)
        self._commit(**placed, **header["values"])
