"""The pure functions under the modules: tensors in, immutable results out."""

from ._core.components import ComponentFit

__all__ = [
    "ComponentFit",
]
