"""No sketch at all."""

from jax import Array

from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding


class Identity(Embedding):
    def sketch_rows(self, key: Array, root: Root, step: Array) -> Array:
        return root.to_dense()


def identity() -> Sketch:
    """No sketch: exact Newton, with the same tuning as every other choice."""
    return BuiltIn(Identity())
