"""The paper's sketch sizes, Gaussian widths and bounds, with its misprints corrected.

The paper does not give its universal constants, so each size has a `constant` that defaults to 1. Sizes and
bounds are Python numbers, since a sketch's size is static.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import as_count, as_floats, as_key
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
    """`constant · width² / ε²`: the rows for accuracy `ε` over a cone of this Gaussian width.

    With no constraint, the width is at most `√d`.

    >>> js.theory.sketch_size(width=10.0, epsilon=0.5)
    400
    """
    _check_positive(width=width, constant=constant)
    _check_fraction(epsilon=epsilon)
    return math.ceil(constant * (float(width) / epsilon) ** 2)


def sparse_sketch_size(
    A: Any, sparsity: int, restricted_eigenvalue: float, *, curvature_ratio: float = 1.0, constant: float = 1.0
) -> int:
    """Section 5.1: `constant · curvature_ratio · max ‖Aⱼ‖² / restricted_eigenvalue · sparsity · log d`.

    `restricted_eigenvalue` is the least `‖Az‖²` over unit vectors with `‖z‖₁ ≤ 2√sparsity`, and
    `curvature_ratio` is the loss's greatest second derivative over its least.
    """
    _check_positive(restricted_eigenvalue=restricted_eigenvalue, curvature_ratio=curvature_ratio, constant=constant)
    matrix = as_matrix(A, "A")
    longest = float(matrix.squares_times(jnp.ones(matrix.shape[0], matrix.dtype), transpose=True).max())
    freedom = as_count(sparsity, "sparsity") * math.log(matrix.shape[1])
    return max(1, math.ceil(constant * curvature_ratio * longest / restricted_eigenvalue * freedom))


def _squared_spectrum(A: Any) -> Array:
    return jnp.linalg.svd(as_matrix(A, "A").to_dense(), compute_uv=False) ** 2


def effective_dimension(A: Any, ridge: float) -> Array:
    """`Σ σ² / (σ² + ridge)` over the singular values of the square root `A`, which this decomposes."""
    _check_positive(ridge=ridge)
    squares = _squared_spectrum(A)
    return jnp.sum(squares / (squares + ridge))


def ridge_sketch_size(A: Any, ridge: float, epsilon: float, *, constant: float = 1.0) -> int:
    """The rows for accuracy `ε` when a ridge is kept exact: the effective dimension stands for `d`."""
    return sketch_size(math.sqrt(effective_dimension(A, ridge)), epsilon, constant=constant)


def subspace_width(A: Any, *, key: Any = 0, samples: int = 1000) -> Array:
    """A Monte Carlo estimate of the Gaussian width of `A`'s column space, which is just under `√rank`."""
    squares = _squared_spectrum(A)
    spanned = squares > (32 * jnp.finfo(squares.dtype).eps) ** 2 * squares[0]
    # A standard normal vector's coordinates in any orthonormal basis are standard normal too.
    normals = jax.random.normal(as_key(key), (as_count(samples, "samples"), len(squares)), squares.dtype)
    return jnp.linalg.norm(jnp.where(spanned[None, :], normals, 0.0), axis=1).mean()


def l1_cone_width(x: Any, *, key: Any = 0, samples: int = 1000) -> Array:
    """A Monte Carlo estimate of the Gaussian width of the l1 ball's tangent cone at `x` (section 2.3).

    With `s` nonzeros among `d` entries, its square is at most `2 s log(d/s) + 1.5 s`.

    >>> x = jnp.zeros(1000).at[:10].set(1.0)
    >>> round(float(js.theory.l1_cone_width(x)))
    8
    """
    signs = jnp.sign(as_floats(x, "x").ravel())

    def distance(normal: Array) -> Array:
        """From the normal vector to the polar cone, the multiples of the l1 norm's subdifferential."""

        def improve(_: Array, level: Array) -> Array:
            counted = (signs != 0) | (jnp.abs(normal) > level)
            pulls = jnp.where(signs != 0, signs * normal, jnp.abs(normal))
            return jnp.maximum(level, jnp.nan_to_num(pulls.mean(where=counted)))

        level = lax.fori_loop(0, 30, improve, jnp.zeros((), signs.dtype))
        return jnp.linalg.norm(jnp.where(signs != 0, normal - level * signs, jnp.maximum(jnp.abs(normal) - level, 0)))

    return jax.vmap(distance)(
        jax.random.normal(as_key(key), (as_count(samples, "samples"), signs.size), signs.dtype)
    ).mean()


def error_bound(error: float, epsilon: float, *, smallest: float, largest: float, lipschitz: float = 0.0) -> float:
    """Theorem 1: the distance to the minimizer after one step from a distance of `error`.

    It is `ε (β/γ) error + 4 (L/γ) error²`, where `γ` and `β` are the `smallest` and `largest` eigenvalues of
    the Hessian over the tangent cone, and `L` is the Hessian's `lipschitz` constant.
    """
    _check_positive(smallest=smallest, largest=largest)
    _check_fraction(epsilon=epsilon)
    return (epsilon * largest * error + 4 * lipschitz * error**2) / smallest


def guaranteed_decrease(epsilon: float, *, sufficient_decrease: float = 0.1, backtrack: float = 0.5) -> float:
    """The paper's `ν`: what each damped step takes off a self-concordant objective.

    It exists only for a small enough `ε`: below 0.146 at the default `sufficient_decrease`.
    """
    _check_fraction(epsilon=epsilon, sufficient_decrease=sufficient_decrease, backtrack=backtrack)
    spread = (1 + epsilon) / (1 - epsilon)
    eta = (1 - spread**2 / 2 - sufficient_decrease) / (8 * spread**3)
    if eta <= 0:
        raise ValueError(f"`epsilon` is too large for a guarantee at this `sufficient_decrease`, got {epsilon}.")
    return sufficient_decrease * backtrack * eta**2 / (1 + spread * eta)


def newton_step_bound(initial_gap: float, tol: float, epsilon: float, **line_search: float) -> float:
    """Theorems 2 and 3: `initial_gap / ν + 1.56 log₂(1 / 16 tol)` steps reach a gap of `tol`.

    `line_search` goes to `guaranteed_decrease`. The last phase contracts by 16/25 a step, which gives 1.56.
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
    """Theorem 4: the Newton steps of the barrier method. The default growth, `1 + 1/√r`, makes them `O(√r log r)`."""
    count = as_count(num_constraints, "num_constraints")
    growth = 1 + count**-0.5 if barrier_growth is None else barrier_growth
    _check_positive(tol=tol, barrier_start=barrier_start)
    if not growth > 1:
        raise ValueError(f"`barrier_growth` must be above 1, got {growth}.")
    centers = max(1, math.ceil(math.log(count / (barrier_start * tol)) / math.log(growth)))
    return centers * newton_step_bound(count * (growth - 1 - math.log(growth)), tol, epsilon, **line_search)
