"""Test whether a batched model computes each example's output independently of the rest of the batch."""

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
_COMMON_EXAMPLES = PROBING_BATCH // 2  # Examples that the two test batches have in common.
# How far a change of batch may move an output, as a fraction of the outputs' spread. A lower value would reject
# adaptive integrators, and a higher one would miss weak coupling.
_ALLOWED_CHANGE = 0.01


def what_ties_examples(model: Traced, num_inputs: int) -> str | None:
    """Why an example's output depends on the rest of its batch or its place there: "randomness" or "statistics".

    The result is None if the examples are independent. `model` has been traced for a batch of `PROBING_BATCH`, which
    its last `num_inputs` arguments hold. Reading the program only suggests a cause. A run on random numbers then
    decides, once for each program.
    """
    verdicts = _verdict_cache(model.computation)
    if not verdicts:
        cause = _suspected_cause(model.computation)
        verdicts.append(cause if cause and _changes_with_its_batch(model, num_inputs) else None)
    return verdicts[0]


@functools.lru_cache(maxsize=64)
def _verdict_cache(computation: Computation) -> list[str | None]:
    """The list in which `what_ties_examples` stores its result for `computation`. It is empty until then."""
    return []


def _suspected_cause(computation: Computation) -> str | None:
    """What in the program might tie the examples together, or None.

    The cause is "randomness" if random bits are drawn along the batch's axis, and "statistics" if an operation removes
    that axis, sorts an array that has it, or takes such an array's cumulative sum.
    """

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
    """Whether the outputs of some random examples change when they move to other places in another batch."""
    kinds = [variable.aval for variable in model.computation.jaxpr.invars]
    known = {index: value for index, value in enumerate(model.constants) if not is_traced(value)}

    @jax.jit
    def differs(known: dict[int, Any]) -> Array:
        keys = jax.random.split(jax.random.key(0), len(kinds) + num_inputs)

        def random_argument(index: int, key: int) -> Array:
            return _random_argument(kinds[index], keys[key])

        num_shared = len(kinds) - num_inputs
        shared = [known[index] if index in known else random_argument(index, index) for index in range(num_shared)]
        inputs = range(num_shared, len(kinds))
        batch = [random_argument(index, index) for index in inputs]
        # The second batch ends with the examples that the first batch starts with.
        others = (random_argument(index, index + num_inputs) for index in inputs)
        pairs = [
            jnp.stack([own, other.at[-_COMMON_EXAMPLES:].set(own[:_COMMON_EXAMPLES])])
            for own, other in zip(batch, others, strict=True)
        ]
        first, second = jax.lax.map(lambda leaves: model.computation(*shared, *leaves), pairs)
        spread, rounding = jnp.abs(first - first[:1]).max(), clear_of_rounding(jnp.float32(0)) * jnp.abs(first).max()
        change = jnp.abs(first[:_COMMON_EXAMPLES] - second[-_COMMON_EXAMPLES:]).max()
        return change > _ALLOWED_CHANGE * spread + rounding

    with jax.core.eval_context():
        return bool(differs(known))


def _random_argument(kind: Any, key: Array) -> Array:
    """A random array of type `kind`, whose floats keep a network's activations moderate and its variances positive."""
    if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return jax.random.split(key, kind.shape)
    if not is_float(kind):
        return jax.random.bernoulli(key, 0.5, kind.shape).astype(kind.dtype)
    spread = jax.random.uniform(key, kind.shape, minval=-1.0)
    return (spread / math.sqrt(math.prod(kind.shape[:-1])) if kind.ndim > 1 else 1 + spread / 2).astype(kind.dtype)
