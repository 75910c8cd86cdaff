"""The identity sketch, with which the solvers use the exact Hessian."""

from jax import Array

from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding


class Identity(Embedding):
    """The embedding `S = I`, which keeps every row of the root."""

    def sketch_rows(self, key: Array, root: Root, step: Array) -> Array:
        return root.to_dense()


def identity() -> Sketch:
    """No sketch: Newton's method with the exact Hessian, tuned as the solver is for any other sketch.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Identity())
