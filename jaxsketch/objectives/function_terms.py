"""Terms given by a formula or a function: linear, quadratic, or any smooth one."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import Flaws, Layout, PyTree, divide, epsilon, finite, ravel, record, static
from jaxsketch.inputs import as_floats
from jaxsketch.linalg import Curvature, Operator, Root, apply_to_rows
from jaxsketch.objectives.objective import Objective, Term
from jaxsketch.tracing import Function, Traced, UserFunction, is_reverse_only

# A negative eigenvalue of `P` counts as rounding error up to `‖P‖` times machine epsilon to this power. A larger power
# refuses more matrices that were meant to be semidefinite, and a smaller one accepts more indefinite ones.
_EIGENVALUE_TOLERANCE_POWER = 2 / 3
# For finite differences, each parameter's size is its magnitude plus this fraction of the mean magnitude. A larger
# fraction lengthens the step in a parameter near zero, for less rounding error and more truncation error.
_SIZE_FLOOR_FRACTION = 0.1


def _flat(x: PyTree, size: int, name: str) -> Array:
    """The flattened `x`, checked to have the `size` that the argument called `name` needs."""
    vector = ravel(x)
    if vector.size != size:
        raise ValueError(f"`{name}` is for {size} parameters, but `x0` has {vector.size}.")
    return vector


@record
class LinearCost(Term):
    """`c·x`, over the flattened `x`."""

    c: Array

    def value(self, image: PyTree) -> Array:
        vector = _flat(image, self.c.size, "c")
        return jnp.sum(self.c.astype(vector.dtype) * vector)

    def curvature(self, image: PyTree) -> Curvature:
        return Curvature(jnp.zeros_like(ravel(image)))

    def flaws(self, image: PyTree | None) -> Flaws:
        return finite(c=self.c)


@record
class QuadraticCost(Term):
    """`½ xᵀPx`, over the flattened `x`."""

    P: Array

    @property
    def dtype(self) -> jnp.dtype:
        return self.P.dtype

    def value(self, image: PyTree) -> Array:
        vector = _flat(image, len(self.P), "P").astype(self.dtype)
        return jnp.sum(vector * jnp.matmul(self.P, vector, precision=lax.Precision.HIGHEST)) / 2

    def curvature(self, image: PyTree) -> Curvature:
        return Curvature(jnp.zeros(len(self.P), self.dtype), matrices=((self.P + self.P.T) / 2,))

    def flaws(self, image: PyTree | None) -> Flaws:
        shift = epsilon(self.P) ** _EIGENVALUE_TOLERANCE_POWER * jnp.linalg.norm(self.P) + jnp.finfo(self.dtype).tiny
        shifted = (self.P + self.P.T) / 2 + shift * jnp.eye(len(self.P), dtype=self.dtype)
        factor = lax.linalg.cholesky(shifted.T, symmetrize_input=False)
        indefinite = jnp.isnan(factor[-1, -1]) & jnp.isfinite(shift)
        return {**finite(P=self.P), "`P` must be positive semidefinite.": indefinite}


def hessian_product(function: Callable[[Array], Array], x: Array, reverse_only: bool) -> tuple[Operator, bool]:
    """The product with the Hessian of a scalar `function` at the vector `x`, and whether it is exact.

    If JAX has no derivative of the gradient, the product comes from the gradient's central differences.
    """
    if not reverse_only:
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return jax.linearize(jax.grad(function), x)[1], True
    # If every parameter is zero, every size is 1.
    sizes = jnp.abs(x) + jnp.where(x.any(), _SIZE_FLOOR_FRACTION * jnp.abs(x).mean(), 1.0)

    def product(direction: Array) -> Array:
        # A relative step of the cube root of machine epsilon balances truncation error against rounding error.
        step = epsilon(x) ** (1 / 3) * divide(1.0, jnp.abs(direction / sizes).max())
        ahead, behind = lax.map(jax.grad(function), jnp.stack([x + step * direction, x - step * direction]))
        return divide(ahead - behind, 2 * step)

    return product, False


def hessian_matrix(times: Operator, is_exact: bool, x: Array) -> Array:
    """The symmetric matrix of a `hessian_product`. Differences run one at a time, as a callback may refuse `vmap`."""
    columns = (apply_to_rows if is_exact else lax.map)(times, jnp.eye(x.size, dtype=x.dtype))
    return (columns + columns.T) / 2


def product_rounding(is_exact: bool, x: Array) -> float:
    """The relative error of a `hessian_product`."""
    return epsilon(x) ** (1 if is_exact else 2 / 3)


def hessian_of(function: Callable[[PyTree], Array], x: PyTree, reverse_only: bool = False) -> Curvature:
    """The Hessian of a scalar `function` at the pytree `x`, as a product."""
    layout, vector = Layout.of(x), ravel(x)
    product, _ = hessian_product(lambda vector: function(layout.unravel(vector)), vector, reverse_only)
    return Curvature(jnp.zeros_like(vector), operators=(product,))


@record
class Smooth(Term):
    """A user's smooth scalar function of the parameters."""

    function: UserFunction
    root: UserFunction | None = None
    """The user's `hessian_sqrt`, a function of the parameters, if one was given."""
    convex: bool = static(default=True)

    damped = True

    @property
    def takes_complex(self) -> bool:  # type: ignore[override]
        return self.root is None

    @property
    def has_root(self) -> bool:
        return self.root is not None

    def is_general(self, in_a_box: bool) -> bool:
        return self.root is None

    @property
    def fixed_work(self) -> int:
        return self.function.computation.work if isinstance(self.function, Traced) else 0

    @property
    def reverse_only(self) -> bool:
        return is_reverse_only(self.function)

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        root = None if self.root is None else self.root.traced(x, dtype=dtype)
        function = self.function.traced(x, dtype=dtype, gathers=dtype is not None and root is None)
        return replace(self, function=function, root=root)

    @property
    def shared_axes(self) -> tuple[str, ...]:
        return self.function.shared if isinstance(self.function, Traced) else ()

    def value(self, image: PyTree) -> Array:
        value = self.function(image)
        if not hasattr(value, "shape") or value.shape != ():
            raise ValueError(f"`objective` must return a scalar, got {jax.tree.map(jnp.shape, value)}.")
        return jnp.asarray(value, jax.tree.leaves(image)[0].dtype)

    def curvature(self, image: PyTree) -> Curvature:
        if self.root is None:
            return hessian_of(self.value, image, self.reverse_only)
        vector, rows = ravel(image), jnp.asarray(self.root(image))
        if rows.ndim != 2 or rows.shape[1] != vector.size:
            raise ValueError(f"`hessian_sqrt` must return shape (n, {vector.size}), got {rows.shape}.")
        return Curvature.of(replace(Root.of(rows.astype(vector.dtype), exact=False), varies=True))


def linear_cost(c: Any) -> Objective:
    """The linear function `c·x`.

    Args:
        c: An array with as many entries as `x`. Both are flattened for the product.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.
    """
    return Objective.checked(LinearCost(as_floats(c, "c").ravel()))


def as_square(P: Any, name: str) -> Array:
    matrix = as_floats(P, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"`{name}` must be a square matrix, got shape {matrix.shape}.")
    return matrix


def quadratic_cost(P: Any) -> Objective:
    """The quadratic function `½ xᵀPx`. Its Hessian is never sketched.

    Args:
        P: A positive semidefinite `(d, d)` matrix, where `d` is the number of entries in `x`.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.
    """
    return Objective.checked(QuadraticCost(as_square(P, "P")))


def smooth(fn: Callable[[PyTree], Any], *, hessian_sqrt: Callable[[PyTree], Any] | None = None) -> Objective:
    """An objective from any smooth function. Added to a term with data, or given a `hessian_sqrt`, it must be convex.

    Args:
        fn: A JAX function of the parameters `x` that returns a scalar.
        hessian_sqrt: A function of `x` that returns an `(n, d)` matrix `B` with `BᵀB = ∇²fn(x)`, which the solvers
            sketch. If it is None, the curvature comes from Hessian-vector products.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> solution = js.minimize(js.smooth(lambda x: jnp.sum(x - jnp.log(x))), jnp.full(2, 10.0))
    >>> solution.x.round(3).tolist()
    [1.0, 1.0]
    """
    root = None if hessian_sqrt is None else Function.of(hessian_sqrt, "hessian_sqrt")
    return Objective.of(Smooth(Function.of(fn, "fn"), root))


def as_objective(objective: Any, name: str = "objective") -> Objective:
    """An objective as it is, or a plain function as an objective with one `Smooth` term."""
    return objective if isinstance(objective, Objective) else Objective.of(Smooth(Function.of(objective, name)))
