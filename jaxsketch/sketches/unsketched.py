"""No sketch at all."""

from jax import Array

from jaxsketch.linalg.root import Root
from jaxsketch.sketches.base import BuiltIn, Sketch


class Identity(BuiltIn):
    def _sketch(self, key: Array, root: Root, step: Array) -> Array:
        return root.to_dense()


def identity() -> Sketch:
    """No sketch: exact Newton, with the same tuning as every other choice."""
    return Identity()
