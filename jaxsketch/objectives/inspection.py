"""The dense square root of an objective's Hessian."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import PyTree, at_full_precision, cast
from jaxsketch.linalg import check_dense_size, matrix_root
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective, term_images, total_curvature, traced_at
from jaxsketch.objectives.shapes import as_pattern, in_dtype


def hessian_sqrt(objective: Any, x: Any) -> Array:
    """A dense square root of an objective's Hessian, for inspection. The solvers never build this matrix.

    Args:
        objective: An objective, or a plain function of the parameters.
        x: The parameters at which to take the Hessian.

    Returns:
        A matrix `B` with `BᵀB = ∇²objective(x)` and a column for each of the `d` entries of the flattened `x`. It has a
        row for each output of each example, and `d` more if any term has no tall square root. For `model_loss`, `BᵀB`
        is the Gauss-Newton matrix.

    >>> js.hessian_sqrt(js.linear_loss(js.losses.logistic, jnp.ones((3, 2)), jnp.ones(3)), jnp.zeros(2))
    Array([[0.5, 0.5],
           [0.5, 0.5],
           [0.5, 0.5]], dtype=float32)
    """
    objective, x = as_objective(objective), as_pattern(x, "x")
    dtype = next((t.dtype for t in objective.terms if t.dtype is not None), jax.tree.leaves(x)[0].dtype)
    objective, x = cast((traced_at(objective, in_dtype(x, dtype), dtype), x), dtype)
    return at_full_precision(_square_root, objective, x)


def _square_root(objective: Objective, x: PyTree) -> Array:
    curvature = total_curvature(objective, term_images(objective, x))
    rows = curvature.stacked_rows()
    if all(term.has_root for term in objective.terms):
        return rows
    check_dense_size(curvature.width)
    return jnp.concatenate([rows, matrix_root(replace(curvature, roots=()).to_matrix())])
