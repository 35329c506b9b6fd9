"""The `LayerFeatures` module: the pooled outputs of a network's inner layers."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs.arrays import listing
from .._inputs.options import check_choice
from .call import NetworkCall
from .pooling import POOLS, Pool, pool_positions
from .recording import record_layers


def _check_path(network: nn.Module, path: str) -> None:
    modules = dict(network.named_modules(remove_duplicate=False))
    if path not in modules:
        names = [name for name in modules if name]
        endings = [name for name in names if name.endswith(f".{path}")]
        nearest = endings or get_close_matches(path, names, 5, cutoff=0)
        hint = f"The nearest are {listing(nearest)}." if names else 'Its own output is "".'
        raise ValueError(f"The network has no layer {path!r}. {hint}")
    if type(modules[path]) in (nn.ModuleList, nn.ModuleDict):
        inner = [f"{path}.{name}" for name, _ in modules[path].named_children()]
        raise ValueError(f"{path!r} only holds layers, and has no output. Use {listing(inner)}.")


class LayerFeatures(nn.Module):
    """The outputs of a network's layers, as one row of features for each sample.

    It is an encoder for `fit_loader` and `extract_features`, and passes gradients. The network is
    its submodule `network`, and has hooks only during a call.

    Args:
        network: Any module whose layers have the samples on their first axis.
        layers: A path as in `network.named_modules()`, where "" is the network itself; or a list
            of paths. Of a tuple or an output object, the `last_hidden_state` is taken, or else the
            first floating-point tensor.
        pool: "mean", "first" or "last" of the tokens that `attention_mask` keeps. "mean" also
            averages convolutional maps over space. None leaves the outputs as they are.

    Examples:
        >>> network = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3))
        >>> blocks = LayerFeatures(network, ["1", "2"])(torch.randn(5, 3, 12, 12))
        >>> {path: tuple(block.shape) for path, block in blocks.items()}
        {'1': (5, 8), '2': (5, 16)}
    """

    def __init__(
        self, network: nn.Module, layers: str | Sequence[str], pool: Pool = "mean"
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module; got a {type(network).__name__}.")
        if isinstance(network, torch.jit.ScriptModule):
            raise TypeError(
                "A scripted or traced network takes no hooks. Pass the original module."
            )
        paths = [layers] if isinstance(layers, str) else layers
        if not isinstance(paths, Sequence) or not all(isinstance(path, str) for path in paths):
            raise TypeError(
                'layers must be a path as in network.named_modules(), such as "encoder.layer.3", '
                f"or a list of paths; got {layers!r}."
            )
        if not paths or len(set(paths)) < len(paths):
            raise ValueError(f"layers must name at least one layer, and each once; got {layers!r}.")
        check_choice("pool", pool, POOLS)
        for path in paths:
            _check_path(network, path)
        self.network, self.layers, self.pool = network, list(paths), pool

    def forward(
        self, inputs: Any = None, attention_mask: Tensor | None = None, **keywords: Any
    ) -> Tensor | dict[str, Tensor]:
        """The features (rows, units) of one layer, or a dict of those of several, by path.

        Args:
            inputs: The network's first argument; or a dict or a tokenizer's batch, whose keys
                reach the network as they reach an encoder in `fit_loader`.
            attention_mask: (rows, tokens), with 0 for padding on either side. The network gets it
                too, if it has a parameter `attention_mask` or `mask`.
            **keywords: Further inputs of the network.

        Examples:
            >>> features = LayerFeatures(nn.Sequential(nn.Embedding(50, 8), nn.Tanh()), "1", "last")
            >>> ids = torch.tensor([[7, 3, 0], [0, 0, 3]])
            >>> torch.equal(*features(ids, attention_mask=ids > 0))
            True
        """
        if attention_mask is not None:
            keywords["attention_mask"] = attention_mask
        if isinstance(inputs, Mapping):
            call = NetworkCall(self.network, (), {**inputs, **keywords})
        else:
            call = NetworkCall(self.network, () if inputs is None else (inputs,), keywords)
        blocks = {}
        for path, output in record_layers(call, self.layers).items():
            blocks[path] = values = call.in_given_order(output.values, output.unit_axis)
            if self.pool is not None and values.ndim > 2:
                values = values.movedim(output.unit_axis, -1)
                call.warn_of_other_masks(values)
                blocks[path] = pool_positions(values, call.mask, self.pool, path)
        return blocks if len(blocks) > 1 else blocks[self.layers[0]]

    def extra_repr(self) -> str:
        return f"layers={self.layers}, pool={self.pool!r}"
