"""The Jacobians of users' functions as designs, whose products come from `jvp` and `vjp` and not a stored matrix."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, Shards, clear_of_rounding, platform, ravel, real_parts, record, static
from jaxsketch.linalg.batches import apply_to_rows
from jaxsketch.linalg.design import Design
from jaxsketch.tracing import Traced, UserFunction, is_reverse_only

# The fraction of a step over which second derivatives are differenced. A smaller one magnifies rounding.
_DIFFERENCE_STEP = 0.1
# Up to this many parameters, forward passes give the whole Jacobian sooner than a backward pass for each row.
_FEW_COLUMNS = 8
_PASSES_AT_ONCE = 8  # Backward passes in one batch. More run faster, but each holds a copy of the function's workspace.


class Linearization(Design):
    """The Jacobian of a user's `model` in its parameters, at the point `params`."""

    model: UserFunction
    params: PyTree

    @abc.abstractmethod
    def outputs(self, vector: Array) -> Array:
        """The `(n, k)` outputs at these flat parameters."""

    @abc.abstractmethod
    def matvec_in_reverse(self, vector: Array) -> Array:
        """`matvec` from the rows' gradients, a few at a time, for a model with no forward derivative."""

    def matvec(self, vector: Array) -> Array:
        if is_reverse_only(self.model):
            return self.matvec_in_reverse(vector)
        return jax.jvp(self.outputs, (ravel(self.params),), (vector,))[1]

    def rmatvec(self, outputs: Array) -> Array:
        return jax.vjp(self.outputs, ravel(self.params))[1](outputs)[0]

    def second_derivative(self, vector: Array) -> Array:
        """The outputs' second derivative along `vector`, by central differences, which every model allows.

        An entry that may be only rounding is set to zero.
        """
        steps = jnp.array([-_DIFFERENCE_STEP, 0.0, _DIFFERENCE_STEP], vector.dtype)
        behind, here, ahead = jax.vmap(lambda step: self.outputs(ravel(self.params) + step * vector))(steps)
        difference = (behind - here) + (ahead - here)
        return jnp.where(
            jnp.abs(difference) > clear_of_rounding(here) * jnp.abs(here), difference / _DIFFERENCE_STEP**2, 0.0
        )

    def all_columns(self) -> Array | None:
        vector = ravel(self.params)
        if vector.size > _FEW_COLUMNS or is_reverse_only(self.model):
            return None
        return jax.vmap(self.matvec)(jnp.eye(vector.size, dtype=vector.dtype))

    def work(self, otherwise: int) -> int:
        """The multiply-adds in one call of the model, or `otherwise` if the model has not been traced."""
        return self.model.computation.work if isinstance(self.model, Traced) else otherwise


@record
class Jacobian(Linearization):
    """The Jacobian of `model(params, example)` in the parameters, for each example in `inputs`."""

    model: UserFunction
    params: PyTree
    inputs: PyTree
    shards: Shards | None = static(default=None)

    def _predict(self, vector: Array, example: PyTree) -> Array:
        return self.model(Layout.of(self.params).unravel(vector), example).ravel().astype(vector.dtype)

    def outputs(self, vector: Array) -> Array:
        return jax.vmap(self._predict, (None, 0))(vector, self.inputs)

    def matvec_in_reverse(self, vector: Array) -> Array:
        def product(example: PyTree) -> Array:
            return jax.jacrev(self._predict)(ravel(self.params), example) @ vector

        return apply_to_rows(product, self.inputs, platform.tuning().block_entries // vector.size)

    def combine(self, examples: Array, coefficients: Array) -> Array:
        def row(bucket: tuple[Array, Array]) -> Array:
            inputs = jax.tree.map(lambda leaf: leaf.at[bucket[0]].get(mode="promise_in_bounds"), self.inputs)
            return replace(self, inputs=inputs).rmatvec(bucket[1])

        # Each row is the gradient of a signed sum, so all rows together cost one backward pass.
        entries = len(examples) * (self.model.computation.entries if isinstance(self.model, Traced) else 1)
        at_once = platform.tuning().block_entries // (entries + Layout.of(self.params).size)
        return apply_to_rows(row, (examples.T, coefficients.swapaxes(0, 1)), at_once)

    @property
    def _num_examples(self) -> int:
        return len(jax.tree.leaves(self.inputs)[0])

    def work(self, otherwise: int) -> int:
        return self._num_examples * super().work(otherwise // self._num_examples)

    def partition(self, by_rows: Any, whole: Any) -> Self:
        return replace(super().partition(by_rows, whole), inputs=jax.tree.map(lambda _: by_rows, self.inputs))


@record
class WholeJacobian(Linearization):
    """The Jacobian of `model(params, *inputs)`, which gives every output at once.

    With no `inputs`, each entry of the result counts as an example. Otherwise the result has a row for each example.
    """

    model: UserFunction
    params: PyTree
    inputs: tuple[PyTree, ...] = ()
    by_example: Jacobian | None = None
    """What seems to be the same Jacobian, with the examples run one at a time."""

    def for_sketch(self) -> Design:
        return self.by_example or self

    def outputs(self, vector: Array) -> Array:
        results = jax.tree.leaves(self.model(Layout.of(self.params).unravel(vector), *self.inputs))
        entries = ravel([real_parts(result).astype(vector.dtype) for result in results])
        return entries.reshape(len(results[0]) if self.inputs else len(entries), -1)

    def matvec_in_reverse(self, vector: Array) -> Array:
        count, width = jax.eval_shape(self.outputs, vector).shape
        examples = jnp.repeat(jnp.arange(count, dtype=jnp.int32), width)[:, None]
        picks = jnp.tile(jnp.eye(width, dtype=vector.dtype), (count, 1))[:, None]
        return self._map_rows(lambda row: row @ vector, examples, picks).reshape(count, width)

    def combine(self, examples: Array, coefficients: Array) -> Array:
        vector = ravel(self.params)
        if vector.size <= examples.shape[1] and not is_reverse_only(self.model):
            columns = apply_to_rows(self.matvec, jnp.eye(vector.size, dtype=vector.dtype))
            return (jnp.moveaxis(columns, 0, -1)[examples] * coefficients[..., None]).sum((0, 2))
        return self._map_rows(lambda row: row, examples.T, coefficients.swapaxes(0, 1))

    def _map_rows(self, function: Callable[[Array], Array], examples: Array, coefficients: Array) -> Array:
        """`function` of each of `m` weighted sums of rows, given `(m, g)` examples and `(m, g, k)` coefficients.

        No example can be run alone, so each sum takes a whole backward pass.
        """
        outputs, pull = jax.vjp(self.outputs, ravel(self.params))

        def row(picks: tuple[Array, Array]) -> Array:
            return function(pull(jnp.zeros_like(outputs).at[picks[0]].add(picks[1]))[0])

        return apply_to_rows(row, (examples, coefficients), _PASSES_AT_ONCE)

    def sketch_passes(self, size: int) -> int:
        return 1 if self.by_example else size
