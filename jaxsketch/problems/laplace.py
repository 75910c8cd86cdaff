"""`laplace`: the normal approximation of a likelihood or a posterior at its peak."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, Layout, PyTree, any_flaw, is_traced, raise_flaws, warn
from jaxsketch.linalg import Selection, check_dense_size
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.function_terms import as_objective, hessian_matrix, hessian_product, product_rounding
from jaxsketch.objectives.objective import Objective, solver_dtype, traced_at
from jaxsketch.objectives.shapes import as_parameters, in_dtype
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.tracing import compiled

_ROUNDING = 10  # The rounding error of a Hessian scaled to a unit diagonal, over that of one product with it.


class Laplace(NamedTuple):
    """The result of `laplace`, and a pytree. A frozen parameter has no error.

    Attributes:
        covariance: The inverse Hessian, with a row for each entry of the flattened `x`.
        standard_errors: The roots of its diagonal, shaped like `x`.
        positive_definite: Whether the Hessian is so, beyond its rounding. If not, the other fields are NaN.
    """

    covariance: Array
    standard_errors: PyTree
    positive_definite: Array


def laplace(objective: Any, x: Any, *, frozen: Any = None) -> Laplace:
    """The covariance and the standard errors of a maximum-likelihood or MAP estimate, from the true Hessian.

    Args:
        objective: A negative log-likelihood or log-posterior, summed and not averaged: any function of `x`, or one of
            this package's objectives.
        x: Its minimizer, an array or a pytree of arrays.
        frozen: A pytree prefix of booleans, which marks the parameters that were held fixed or lie on a bound.

    Returns:
        A `Laplace`, which is differentiable. Outside `jit`, a Hessian that is not positive definite gives a warning.

    >>> sample = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> js.laplace(lambda mean: jnp.sum((sample - mean) ** 2) / 2, 3.0).standard_errors
    Array(0.5, dtype=float32)
    """
    objective, x = as_objective(objective), as_parameters(x, "x")
    dtype = solver_dtype(objective, x)
    result, flaws = _laplace(traced_at(objective, in_dtype(x, dtype), dtype), x, free_entries(frozen, x))
    raise_flaws(flaws)
    if not is_traced(result.positive_definite) and not result.positive_definite:
        warn(
            "The Hessian is not positive definite, so the errors are NaN. Either `x` is no minimum, or the data does "
            "not determine every parameter. Pass `frozen=` for a parameter that lies on a bound."
        )
    return result


@compiled
def _laplace(objective: Objective, x: PyTree, free: Selection | None) -> tuple[Laplace, Flaws]:
    problem, vector = Problem.of(objective, x, None, free)
    check_dense_size(vector.size)
    times, is_exact = hessian_product(problem.value_at, vector, problem.traits.reverse_only)
    hessian, flaws = hessian_matrix(times, is_exact, vector), problem.flaws(vector)
    inverse_scale = lax.stop_gradient(lax.rsqrt(jnp.diag(hessian)))
    scales, identity = jnp.outer(inverse_scale, inverse_scale), jnp.eye(vector.size, dtype=vector.dtype)

    least = jnp.linalg.eigvalsh(jnp.nan_to_num(lax.stop_gradient(hessian) * scales))[0]
    is_definite = (
        (least > _ROUNDING * product_rounding(is_exact, vector))
        & jnp.isfinite(hessian * scales).all()
        & ~any_flaw(flaws)
    )
    # A failure is inverted as the identity, so that it puts no NaN into the gradient of a batch that masks it.
    scales = jnp.where(is_definite, scales, 1.0)
    covariance = jnp.linalg.inv(jnp.where(is_definite, hessian * scales, identity)) * scales
    covariance, errors = (jnp.where(is_definite, a, jnp.nan) for a in (covariance, jnp.sqrt(jnp.diag(covariance))))
    if free is not None:
        covariance, errors = jax.vmap(free.place)(jax.vmap(free.place)(covariance).T), free.place(errors)
    return Laplace(covariance, Layout.of(x).unravel(errors), is_definite), flaws
