"""Constraints, for `interior_point`. Each constraint gets one entry in `solution.dual`: its multipliers."""

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    Handle,
    Layout,
    PyTree,
    every,
    finite,
    is_traced,
    raise_flaws,
    ravel,
    record,
    static,
    unwrap,
    where_finite,
)
from jaxsketch.inputs import as_vector
from jaxsketch.linalg import Matrix, as_matrix, inverse_cholesky
from jaxsketch.objectives.barriers import (
    BoundsTerm,
    ConvexTerm,
    IntervalPenalty,
    SlackPenalty,
    SpectralTerm,
    convex_slack,
    symmetric_slack,
)
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Term
from jaxsketch.objectives.second_order import ConePoint, ConeTerm, cone_point, determinant, eigenvalues
from jaxsketch.objectives.shapes import as_limits, spread
from jaxsketch.tracing import Function, UserFunction

__all__ = ["bounds", "convex", "equality", "linear", "psd", "second_order_cone"]


class TwoSided(NamedTuple):
    """The multipliers of lower and of upper limits."""

    lower: PyTree
    upper: PyTree


class Constraint:
    """A constraint as the solvers see it. Users hold a `PublicConstraint` instead."""

    exact: bool
    """Whether the constraint's curvature is never sketched."""

    def bind(self, x: PyTree) -> Self:
        """The constraint with its arguments checked against `x`, and shaped for the flattened `x`."""
        return self

    def flaws(self) -> Flaws:
        """The checks of the values in the constraint's arguments."""
        return {}

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        """The constraint with the user's function traced at the `abstract` `x`, for a solve in `dtype`."""
        return self


class Inequality(Constraint, abc.ABC):
    """A constraint whose feasible set can have an interior, and so a log barrier."""

    @abc.abstractmethod
    def slack(self, x: PyTree) -> Array:
        """A vector that is positive exactly when `x` is in the interior. An infinite limit has an infinite slack."""

    @abc.abstractmethod
    def term(self, penalty: SlackPenalty) -> Term:
        """The term that applies `penalty` to the constraint's slacks."""

    @abc.abstractmethod
    def dual(self, x: PyTree) -> PyTree:
        """The multipliers that the log barrier implies at `x`, for a weight of 1 on the objective."""


def _check_columns(matrix: Matrix, x: PyTree) -> None:
    if matrix.shape[1] != Layout.of(x).size:
        raise ValueError(f"A constraint's `A` has {matrix.shape[1]} columns, but `x0` has {Layout.of(x).size} entries.")


@record
class _FlatLinearLoss(LinearLoss):
    """A `LinearLoss` that flattens `x` first, so that `x` may be any pytree."""

    def image(self, x: PyTree) -> Array:
        return super().image(ravel(x))


@record
class Linear(Inequality):
    """`lower ≤ A x ≤ upper`, where `lower` may be None."""

    matrix: Matrix
    upper: Array
    lower: Array | None = None
    exact: bool = static(default=False)
    rhs_name: str = static(default="b")
    """What error messages call `upper`."""

    def bind(self, x: PyTree) -> Self:
        _check_columns(self.matrix, x)
        return self

    def slack(self, x: PyTree) -> Array:
        product = self.matrix.matvec(ravel(x))[:, 0]
        return jnp.concatenate([self.upper - product, *([] if self.lower is None else [product - self.lower])])

    def term(self, penalty: SlackPenalty) -> Term:
        return _FlatLinearLoss(self.matrix, Examples(IntervalPenalty(penalty), (self.lower, self.upper)))

    def dual(self, x: PyTree) -> PyTree:
        return self.split(1 / self.slack(x), x)

    def split(self, multipliers: Array, x: PyTree) -> PyTree:
        """Multipliers in the order of `slack`, as users get them: a vector, or `TwoSided` if there is a `lower`."""
        return multipliers if self.lower is None else TwoSided(*jnp.split(multipliers, 2)[::-1])

    def flaws(self) -> Flaws:
        return {f"`{self.rhs_name}` holds NaN or −∞.": ~every(self.upper > -jnp.inf)}


@record
class Bounds(Inequality):
    """`lower ≤ x ≤ upper`. After `bind`, both limits are flat vectors."""

    lower: PyTree
    upper: PyTree
    exact: bool = static(default=True)

    def bind(self, x: PyTree) -> Self:
        return replace(self, lower=spread(self.lower, x, "lower"), upper=spread(self.upper, x, "upper"))

    def slack(self, x: PyTree) -> Array:
        return jnp.concatenate([self.upper - ravel(x), ravel(x) - self.lower])

    def term(self, penalty: SlackPenalty) -> Term:
        return BoundsTerm(penalty, self.lower, self.upper)

    def dual(self, x: PyTree) -> PyTree:
        return self.split(1 / self.slack(x), x)

    def split(self, multipliers: Array, x: PyTree) -> PyTree:
        """Multipliers in the order of `slack`, as users get them: a `TwoSided` whose fields are shaped like `x`."""
        return TwoSided(*map(Layout.of(x).unravel, jnp.split(multipliers, 2)[::-1]))

    def flaws(self) -> Flaws:
        valid = jnp.all(ravel(self.lower) < jnp.inf) & jnp.all(ravel(self.upper) > -jnp.inf)
        return {"`bounds` must not hold NaN, a `lower` of +∞ or an `upper` of −∞.": ~valid}


@record
class Equality(Constraint):
    """`matrix @ x = rhs`."""

    matrix: Matrix
    rhs: Array
    exact: bool = static(default=True)
    rhs_name: str = static(default="b")
    """What error messages call `rhs`."""

    def bind(self, x: PyTree) -> Self:
        _check_columns(self.matrix, x)
        return self

    def flaws(self) -> Flaws:
        return finite(**{self.rhs_name: self.rhs})


@record
class _FunctionInequality(Inequality):
    """An inequality that is stated by a user's function."""

    function: UserFunction
    exact: bool = static(default=False)

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        return replace(self, function=self.function.traced(x, dtype=dtype))


@record
class Semidefinite(_FunctionInequality):
    """`function(x) ⪰ 0`, for an affine function that returns a symmetric matrix."""

    def slack(self, x: PyTree) -> Array:
        return where_finite(jnp.linalg.eigvalsh, symmetric_slack(self.function, x))

    def term(self, penalty: SlackPenalty) -> Term:
        return SpectralTerm(penalty, self.function)

    def dual(self, x: PyTree) -> PyTree:
        matrix = symmetric_slack(self.function, x)
        root = inverse_cholesky(matrix)
        inverse = root.T @ root
        return (inverse + inverse.T) / 2


def _pencil(F0: Array, F: Array, x: Array) -> Array:
    return jnp.tensordot(x, F, 1) - F0


@record
class Pencil(Semidefinite):
    """`Σ xᵢ F[i] − F0 ⪰ 0`. It keeps `F0` and `F` as fields, which the primal-dual method reads."""

    F0: Array = dataclasses.field(kw_only=True)
    F: Array = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, F0: Array, F: Array) -> "Pencil":
        return cls(Function.of(jax.tree_util.Partial(_pencil, F0, F), "F"), F0=F0, F=F)


@record
class Convex(_FunctionInequality):
    """`function(x) ≤ 0` entry by entry, for a smooth function whose entries are convex."""

    def slack(self, x: PyTree) -> Array:
        return convex_slack(self.function, x).ravel()

    def term(self, penalty: SlackPenalty) -> Term:
        return ConvexTerm(penalty, self.function)

    def dual(self, x: PyTree) -> PyTree:
        return 1 / convex_slack(self.function, x)


@record
class SecondOrder(_FunctionInequality):
    """`‖v‖ ≤ t`, for an affine `function(x)` that returns `(t, v)`."""

    def slack(self, x: PyTree) -> Array:
        return eigenvalues(cone_point(self.function, x)).ravel()

    def term(self, penalty: SlackPenalty) -> Term:
        return ConeTerm(penalty, self.function)

    def dual(self, x: PyTree) -> PyTree:
        point = cone_point(self.function, x)
        return ConePoint(2 * point.t / determinant(point), -2 * point.v / determinant(point)[..., None])


class PublicConstraint(Handle[Constraint]):
    """A constraint for `interior_point`, as the functions in `js.constraints` return it."""


def _checked(constraint: Constraint, **data: Any) -> PublicConstraint:
    """Wrap a constraint for users. Unless it holds tracers, raise an error if it has flaws or `data` is not finite."""
    if not is_traced(constraint):
        raise_flaws({**finite(**data), **constraint.flaws()})
    return PublicConstraint(constraint)


def linear(A: Any, b: Any) -> PublicConstraint:
    """The inequalities `A x ≤ b`. Their barrier is sketched.

    Args:
        A: A dense or sparse `(n, d)` matrix, where `d` is the number of entries in `x`.
        b: A vector of `n` upper limits. A row whose limit is +∞ is ignored.

    Returns:
        A constraint for `interior_point`. Its dual has one multiplier for each row.
    """
    matrix = as_matrix(A, "A", may_be_empty=True)
    return _checked(Linear(matrix, as_vector(b, "b", matrix.shape[0], matrix.dtype)), A=matrix)


def equality(A: Any, b: Any) -> PublicConstraint:
    """The equalities `A x = b`.

    Args:
        A: A dense or sparse `(n, d)` matrix, where `d` is the number of entries in `x`. Rows may be redundant.
        b: A vector of `n` right-hand sides.

    Returns:
        A constraint for `interior_point`. Its dual has one multiplier for each row.
    """
    matrix = as_matrix(A, "A", may_be_empty=True)
    return _checked(Equality(matrix, as_vector(b, "b", matrix.shape[0], matrix.dtype)), A=matrix)


def bounds(lower: Any, upper: Any) -> PublicConstraint:
    """The bounds `lower ≤ x ≤ upper`. Their barrier has a diagonal Hessian, which is never sketched.

    Args:
        lower: A scalar, or values shaped like `x`. None or −∞ means no lower bound.
        upper: A scalar, or values shaped like `x`. None or +∞ means no upper bound.

    Returns:
        A constraint for `interior_point`. Its dual has the fields `lower` and `upper`, each shaped like `x`.
    """
    return _checked(Bounds(*as_limits(lower, upper)))


def psd(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """The matrix inequality `fn(x) ⪰ 0`: the matrix must be positive semidefinite.

    Args:
        fn: An affine JAX function of `x` that returns a symmetric matrix.

    Returns:
        A constraint for `interior_point`. Its dual is a matrix.
    """
    return _checked(Semidefinite(Function.of(fn, "fn")))


def convex(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """The inequalities `fn(x) ≤ 0`, entry by entry.

    Args:
        fn: A smooth JAX function of `x` that returns a scalar or an array, each entry of which is convex in `x`.

    Returns:
        A constraint for `interior_point`. Its dual has one multiplier for each entry of `fn(x)`.
    """
    return _checked(Convex(Function.of(fn, "fn")))


def second_order_cone(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """The second-order cone `‖v‖ ≤ t`, where `(t, v) = fn(x)`.

    Args:
        fn: An affine JAX function of `x` that returns `(t, v)`. For one cone, `t` is a scalar and `v` a vector. For `k`
            cones, whose barrier is sketched, `t` has shape `(k,)` and `v` has shape `(k, p)`.

    Returns:
        A constraint for `interior_point`. Its dual has the fields `t` and `v`.

    >>> points = jnp.array([[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]])
    >>> covers = js.constraints.second_order_cone(lambda x: (jnp.full(3, x[0]), points - x[None, 1:]))
    >>> round(float(js.interior_point(js.linear_cost([1.0, 0, 0]), jnp.zeros(3), [covers]).value), 2)
    5.0
    """
    return _checked(SecondOrder(Function.of(fn, "fn")))


def exact(term: Any) -> Any:
    """Mark an objective or a constraint as never to be sketched, which gives the paper's partial sketch.

    Args:
        term: An objective, a plain function of the parameters, or one of `js.constraints`.

    Returns:
        An objective or constraint that equals `term`, and whose curvature the solvers use exactly.
    """
    if isinstance(term, PublicConstraint):
        return PublicConstraint(replace(unwrap(term), exact=True))  # type: ignore[type-var]
    objective = as_objective(term, "term")
    return replace(objective, exact=(True,) * len(objective.terms))
