"""The Jacobian of a per-example function, through `jvp` and `vjp`. It is never stored."""

from dataclasses import replace
from typing import Any, Self

import jax
from jax import Array

from jaxsketch.base import Function, Layout, PyTree, Shards, ravel, record, static
from jaxsketch.linalg.design import Design


@record
class Jacobian(Design):
    model: Function
    params: PyTree
    inputs: PyTree
    shards: Shards | None = static(default=None)

    def _outputs(self, inputs: PyTree) -> Any:
        """The `(examples, k)` outputs on `inputs`, as a function of the flat parameters."""
        layout = Layout.of(self.params)

        def outputs(vector: Array) -> Array:
            params = layout.unravel(vector)
            return jax.vmap(lambda example: self.model(params, example).ravel())(inputs).astype(vector.dtype)

        return outputs

    def _pull(self, inputs: PyTree, outputs: Array) -> Array:
        return jax.vjp(self._outputs(inputs), ravel(self.params))[1](outputs)[0]

    def matvec(self, vector: Array) -> Array:
        return jax.jvp(self._outputs(self.inputs), (ravel(self.params),), (vector,))[1]

    def rmatvec(self, outputs: Array) -> Array:
        return self._pull(self.inputs, outputs)

    def combine(self, examples: Array, coefficients: Array) -> Array:
        # Each row is the gradient of a signed sum, so all rows together cost one backward pass.
        buckets = jax.tree.map(lambda leaf: leaf[examples.T], self.inputs)
        return jax.vmap(self._pull)(buckets, coefficients.swapaxes(0, 1))

    def partition(self, by_rows: Any, whole: Any) -> Self:
        return replace(super().partition(by_rows, whole), inputs=jax.tree.map(lambda _: by_rows, self.inputs))
