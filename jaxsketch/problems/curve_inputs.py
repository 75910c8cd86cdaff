"""A curve's inputs, as its model is to see them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, PyTree, is_float, merge_flaws, raise_flaws, working_dtype
from jaxsketch.inputs import as_column, rounding_flaws
from jaxsketch.objectives.model_terms import as_inputs
from jaxsketch.objectives.models import on_all_examples
from jaxsketch.tracing import Function, wraps_around

_WRAPS = (
    "`model` needs some `inputs` as integers, and its arithmetic on them wraps around. "
    "Convert them where they are numbers, as in `t.astype(float) ** 4`."
)


def curve_inputs(inputs: Any, model: Function, batched: bool, params: PyTree) -> tuple[PyTree, Flaws]:
    """The `inputs` as arrays, and their flaws.

    Integers become floats, as they do in SciPy, unless the model then fails to trace, as one that indexes with them
    does. Unsigned integers of 32 bits or more stay, since keys and hashes are held in those.
    """
    inputs = as_column(inputs, "inputs", may_be_nan=True)
    given = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, list))
    leaves, structure = jax.tree.flatten(as_inputs(inputs))
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))

    def outputs(leaves: list[Array]) -> Array:
        floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
        return on_all_examples(model, batched, floats, jax.tree.unflatten(structure, leaves))

    def converted(chosen: Sequence[int]) -> list[Array]:
        return [leaf.astype(dtype) if i in chosen else leaf for i, leaf in enumerate(leaves)]

    def traces(chosen: Sequence[int]) -> bool:
        try:
            jax.eval_shape(outputs, converted(chosen))
        except (TypeError, ValueError, IndexError):
            return False
        return True

    integers = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.integer)]
    chosen = [i for i in integers if leaves[i].dtype not in (jnp.uint32, jnp.uint64)]
    if chosen and not traces(chosen):
        chosen = functools.reduce(lambda kept, i: [*kept, i] if traces([*kept, i]) else kept, chosen, [])  # type: ignore[arg-type]
    rounded = (value for i, value in enumerate(given) if i in chosen or is_float(leaves[i]))
    flaws = merge_flaws(*(rounding_flaws(value, "inputs", keeps_points_apart=True) for value in rounded))
    leaves = converted(chosen)
    if chosen != integers:
        flaws[_WRAPS] = wraps_around(lambda: outputs(leaves))
    raise_flaws(flaws)
    return jax.tree.unflatten(structure, leaves), flaws
