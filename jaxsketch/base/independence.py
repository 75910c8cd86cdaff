"""Whether a model of a batch treats each example by itself."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base.computation import Computation
from jaxsketch.base.equations import all_equations, programs_in
from jaxsketch.base.flaws import is_traced
from jaxsketch.base.functions import Traced
from jaxsketch.base.rounding import clear_of_rounding
from jaxsketch.base.trees import is_float

PROBING_BATCH = 13
"""A batch size that few of a model's own sizes are multiples of, so that the batch's axis can be told by its length."""
_KEPT = PROBING_BATCH // 2
_CHANGE = 0.01  # The share of the outputs by which a change of batch may move one. An adaptive integrator moves less.


def what_ties_examples(model: Traced, num_inputs: int) -> str | None:
    """Either "randomness" or "statistics", if an example's output depends on the rest of its batch or its place there.

    `model` has been traced for a batch of `PROBING_BATCH`, which its last `num_inputs` arguments hold. The program
    only raises a suspicion. A run on made-up numbers then decides, once for each program.
    """
    verdicts = _verdicts(model.computation)
    if not verdicts:
        cause = _suspicion(model.computation)
        verdicts.append(cause if cause and _changes_with_its_batch(model, num_inputs) else None)
    return verdicts[0]


@functools.lru_cache(maxsize=64)
def _verdicts(computation: Computation) -> list[str | None]:
    return []


def _suspicion(computation: Computation) -> str | None:
    def batch_axes(atoms: list[Any]) -> int:
        shapes = (getattr(atom.aval, "shape", ()) for atom in atoms)
        return max((sum(length % PROBING_BATCH == 0 for length in shape) for shape in shapes), default=0)

    equations = [equation for equation, _ in all_equations(computation.jaxpr) if not programs_in(equation)]
    if any(equation.primitive.name == "random_bits" and batch_axes(equation.outvars) for equation in equations):
        return "randomness"
    mixing = (e for e in equations if any(is_float(result.aval) for result in e.outvars))
    mixes = any(
        batch_axes(e.invars) > batch_axes(e.outvars)
        or (e.primitive.name in ("cumsum", "sort") and batch_axes(e.invars))
        for e in mixing
    )
    return "statistics" if mixes else None


def _changes_with_its_batch(model: Traced, num_inputs: int) -> bool:
    kinds = [variable.aval for variable in model.computation.jaxpr.invars]
    known = {index: value for index, value in enumerate(model.constants) if not is_traced(value)}

    @jax.jit
    def differs(known: dict[int, Any]) -> Array:
        keys = jax.random.split(jax.random.key(0), len(kinds) + num_inputs)

        def made_up(index: int, key: int) -> Array:
            return _made_up(kinds[index], keys[key])

        shared = [known[index] if index in known else made_up(index, index) for index in range(len(kinds) - num_inputs)]
        inputs = range(len(shared), len(kinds))
        batch = [made_up(index, index) for index in inputs]
        # The other batch holds half of these examples, in other places.
        others = (made_up(index, index + num_inputs) for index in inputs)
        pairs = [jnp.stack([own, other.at[-_KEPT:].set(own[:_KEPT])]) for own, other in zip(batch, others, strict=True)]
        first, second = jax.lax.map(lambda leaves: model.computation(*shared, *leaves), pairs)
        spread, rounding = jnp.abs(first - first[:1]).max(), clear_of_rounding(jnp.float32(0)) * jnp.abs(first).max()
        return jnp.abs(first[:_KEPT] - second[-_KEPT:]).max() > _CHANGE * spread + rounding

    with jax.core.eval_context():
        return bool(differs(known))


def _made_up(kind: Any, key: Array) -> Array:
    """Numbers that keep a network's activations of moderate size, and its variances positive."""
    if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return jax.random.split(key, kind.shape)
    if not is_float(kind):
        return jax.random.bernoulli(key, 0.5, kind.shape).astype(kind.dtype)
    spread = jax.random.uniform(key, kind.shape, minval=-1.0)
    return (spread / math.sqrt(math.prod(kind.shape[:-1])) if kind.ndim > 1 else 1 + spread / 2).astype(kind.dtype)
