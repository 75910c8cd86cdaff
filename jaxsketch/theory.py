"""The paper's sketch sizes, Gaussian widths and bounds, with its misprints corrected.

The paper does not give its universal constants, so each size has a `constant` that defaults to 1. Sizes and
bounds are Python numbers, since a sketch's size is static.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.inputs import as_count, as_floats, as_key
from jaxsketch.linalg import as_matrix

__all__ = [
    "barrier_step_bound",
    "effective_dimension",
    "error_bound",
    "guaranteed_decrease",
    "l1_cone_width",
    "newton_step_bound",
    "ridge_sketch_size",
    "sketch_size",
    "sparse_sketch_size",
    "subspace_width",
]


def _check_positive(**numbers: float) -> None:
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise ValueError(f"`{name}` must be positive and finite, got {number}.")


def _check_fraction(**numbers: float) -> None:
    for name, number in numbers.items():
        if not 0 < number < 1:
            raise ValueError(f"`{name}` must be between 0 and 1, got {number}.")


def sketch_size(width: float, epsilon: float, *, constant: float = 1.0) -> int:
    """The sketch size that gives accuracy `ε` over a cone: `constant · width² / ε²`.

    Args:
        width: The Gaussian width of the cone. With no constraint it is at most `√d`, for `d` parameters.
        epsilon: The sketch's accuracy `ε`, between 0 and 1.
        constant: The universal constant that the paper leaves unstated.

    Returns:
        The number of rows, rounded up to an integer.

    >>> js.theory.sketch_size(width=10.0, epsilon=0.5)
    400
    """
    _check_positive(width=width, constant=constant)
    _check_fraction(epsilon=epsilon)
    return math.ceil(constant * (float(width) / epsilon) ** 2)


def sparse_sketch_size(
    A: Any, sparsity: int, restricted_eigenvalue: float, *, curvature_ratio: float = 1.0, constant: float = 1.0
) -> int:
    """The sketch size of the paper's section 5.1, for a sparse solution under an l1 constraint.

    The size is `constant · curvature_ratio · max ‖Aⱼ‖² / restricted_eigenvalue · sparsity · log d`, where the `Aⱼ` are
    the columns of `A`.

    Args:
        A: The dense or sparse `(n, d)` data matrix.
        sparsity: The number of nonzero entries in the solution.
        restricted_eigenvalue: The least `‖Az‖²` over unit vectors `z` with `‖z‖₁ ≤ 2√sparsity`.
        curvature_ratio: The loss's greatest second derivative divided by its least.
        constant: The universal constant that the paper leaves unstated.

    Returns:
        The number of rows, rounded up to an integer.
    """
    _check_positive(restricted_eigenvalue=restricted_eigenvalue, curvature_ratio=curvature_ratio, constant=constant)
    matrix = as_matrix(A, "A")
    largest_squared_norm = float(matrix.squares_times(jnp.ones(matrix.shape[0], matrix.dtype), transpose=True).max())
    squared_width = as_count(sparsity, "sparsity") * math.log(matrix.shape[1])
    return max(1, math.ceil(constant * curvature_ratio * largest_squared_norm / restricted_eigenvalue * squared_width))


def _squared_spectrum(A: Any) -> Array:
    """The squared singular values of `A`, largest first."""
    return jnp.linalg.svd(as_matrix(A, "A").to_dense(), compute_uv=False) ** 2


def effective_dimension(A: Any, ridge: float) -> Array:
    """The effective dimension under a ridge penalty: `Σ σ² / (σ² + ridge)` over the singular values `σ` of `A`.

    Args:
        A: A dense or sparse `(n, d)` square root of the Hessian without the ridge. It is made dense for an SVD.
        ridge: The positive strength of the ridge penalty.

    Returns:
        A scalar array, at most the rank of `A`.
    """
    _check_positive(ridge=ridge)
    squares = _squared_spectrum(A)
    return jnp.sum(squares / (squares + ridge))


def ridge_sketch_size(A: Any, ridge: float, epsilon: float, *, constant: float = 1.0) -> int:
    """The sketch size for accuracy `ε` when a ridge penalty is kept exact: `constant · effective_dimension / ε²`.

    Args:
        A: A dense or sparse `(n, d)` square root of the Hessian without the ridge.
        ridge: The positive strength of the ridge penalty.
        epsilon: The sketch's accuracy `ε`, between 0 and 1.
        constant: The universal constant that the paper leaves unstated.

    Returns:
        The number of rows, rounded up to an integer.
    """
    return sketch_size(math.sqrt(effective_dimension(A, ridge)), epsilon, constant=constant)


def subspace_width(A: Any, *, key: Any = 0, samples: int = 1000) -> Array:
    """A Monte Carlo estimate of the Gaussian width of `A`'s column space. The width is just under `√rank`.

    Args:
        A: A dense or sparse matrix. It is made dense for an SVD.
        key: An integer seed or a JAX key.
        samples: The number of Gaussian vectors to average over.

    Returns:
        The estimate, a scalar array.
    """
    squares = _squared_spectrum(A)
    spanned = squares > (32 * jnp.finfo(squares.dtype).eps) ** 2 * squares[0]
    # A standard normal vector's coordinates in any orthonormal basis are standard normal too.
    normals = jax.random.normal(as_key(key), (as_count(samples, "samples"), len(squares)), squares.dtype)
    return jnp.linalg.norm(jnp.where(spanned[None, :], normals, 0.0), axis=1).mean()


def l1_cone_width(x: Any, *, key: Any = 0, samples: int = 1000) -> Array:
    """A Monte Carlo estimate of the Gaussian width of the l1 ball's tangent cone at `x` (the paper's section 2.3).

    With `s` nonzeros among `d` entries, the square of the width is at most `2 s log(d/s) + 1.5 s`.

    Args:
        x: A point on the boundary of the ball, as an array. Only the signs of its entries matter.
        key: An integer seed or a JAX key.
        samples: The number of Gaussian vectors to average over.

    Returns:
        The estimate, a scalar array.

    >>> x = jnp.zeros(1000).at[:10].set(1.0)
    >>> round(float(js.theory.l1_cone_width(x)))
    8
    """
    signs = jnp.sign(as_floats(x, "x").ravel())

    def distance(normal: Array) -> Array:
        """The distance from `normal` to the polar cone: the non-negative multiples of the l1 norm's subdifferential."""

        def improve(_: Array, multiple: Array) -> Array:
            """One Newton step towards the multiple of the subdifferential that is nearest to `normal`."""
            active = (signs != 0) | (jnp.abs(normal) > multiple)
            magnitudes = jnp.where(signs != 0, signs * normal, jnp.abs(normal))
            return jnp.maximum(multiple, jnp.nan_to_num(magnitudes.mean(where=active)))

        multiple = lax.fori_loop(0, 30, improve, jnp.zeros((), signs.dtype))
        return jnp.linalg.norm(
            jnp.where(signs != 0, normal - multiple * signs, jnp.maximum(jnp.abs(normal) - multiple, 0))
        )

    normals = jax.random.normal(as_key(key), (as_count(samples, "samples"), signs.size), signs.dtype)
    return jax.vmap(distance)(normals).mean()


def error_bound(error: float, epsilon: float, *, smallest: float, largest: float, lipschitz: float = 0.0) -> float:
    """The paper's Theorem 1: a bound on the distance to the minimizer after one step.

    Args:
        error: The distance to the minimizer before the step.
        epsilon: The sketch's accuracy `ε`, between 0 and 1.
        smallest: `γ`, the smallest eigenvalue of the Hessian over the tangent cone.
        largest: `β`, the largest eigenvalue of the Hessian over the tangent cone.
        lipschitz: `L`, the Lipschitz constant of the Hessian.

    Returns:
        The bound, `ε (β/γ) error + 4 (L/γ) error²`.
    """
    _check_positive(smallest=smallest, largest=largest)
    _check_fraction(epsilon=epsilon)
    return (epsilon * largest * error + 4 * lipschitz * error**2) / smallest


def guaranteed_decrease(epsilon: float, *, sufficient_decrease: float = 0.1, backtrack: float = 0.5) -> float:
    """The paper's `ν`: the least amount by which each damped step lowers a self-concordant objective.

    Args:
        epsilon: The sketch's accuracy `ε`. The guarantee needs a small one, below about 0.146 at the default
            `sufficient_decrease`, and a larger one raises a `ValueError`.
        sufficient_decrease: The line search's `a`: the fraction of the predicted decrease that a step must achieve.
        backtrack: The line search's `b`: the factor, between 0 and 1, by which a refused step is shortened.

    Returns:
        The decrease `ν`, a positive number.
    """
    _check_fraction(epsilon=epsilon, sufficient_decrease=sufficient_decrease, backtrack=backtrack)
    ratio = (1 + epsilon) / (1 - epsilon)
    eta = (1 - ratio**2 / 2 - sufficient_decrease) / (8 * ratio**3)
    if eta <= 0:
        raise ValueError(f"`epsilon` is too large for a guarantee at this `sufficient_decrease`, got {epsilon}.")
    return sufficient_decrease * backtrack * eta**2 / (1 + ratio * eta)


def newton_step_bound(initial_gap: float, tol: float, epsilon: float, **line_search: float) -> float:
    """The paper's Theorems 2 and 3: a bound on the steps that minimize a self-concordant objective to within `tol`.

    Args:
        initial_gap: The objective's value at the start, minus its minimum.
        tol: The gap to reach.
        epsilon: The sketch's accuracy `ε`, which must be small enough for `guaranteed_decrease`.
        **line_search: `sufficient_decrease` and `backtrack`, as for `guaranteed_decrease`.

    Returns:
        `initial_gap / ν + 1.56 max(0, log₂(1 / (16 tol)))`, where `ν` is the `guaranteed_decrease`. The factor 1.56
        comes from the last phase, which contracts by 16/25 at each step.
    """
    _check_positive(tol=tol)
    return initial_gap / guaranteed_decrease(epsilon, **line_search) + 1.56 * max(0.0, math.log2(1 / (16 * tol)))


def barrier_step_bound(
    num_constraints: int,
    tol: float,
    epsilon: float,
    *,
    barrier_start: float = 1.0,
    barrier_growth: float | None = None,
    **line_search: float,
) -> float:
    """The paper's Theorem 4: a bound on the total number of Newton steps in the barrier method.

    Args:
        num_constraints: The number `r` of inequality constraints.
        tol: The gap to reach.
        epsilon: The sketch's accuracy `ε`, which must be small enough for `guaranteed_decrease`.
        barrier_start: The first weight on the objective, relative to the barrier.
        barrier_growth: The factor, above 1, by which the objective's weight grows after each centring. None means
            `1 + 1/√r`, which makes the bound `O(√r log r)`.
        **line_search: `sufficient_decrease` and `backtrack`, as for `guaranteed_decrease`.

    Returns:
        The number of centrings times a bound on the Newton steps in each.
    """
    count = as_count(num_constraints, "num_constraints")
    growth = 1 + count**-0.5 if barrier_growth is None else barrier_growth
    _check_positive(tol=tol, barrier_start=barrier_start)
    if not growth > 1:
        raise ValueError(f"`barrier_growth` must be above 1, got {growth}.")
    num_centrings = max(1, math.ceil(math.log(count / (barrier_start * tol)) / math.log(growth)))
    gap_per_centring = count * (growth - 1 - math.log(growth))
    return num_centrings * newton_step_bound(gap_per_centring, tol, epsilon, **line_search)
