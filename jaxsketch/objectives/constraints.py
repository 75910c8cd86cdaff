"""Constraints, for `interior_point`. Each gets one entry in `solution.dual`."""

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
    Function,
    Handle,
    Layout,
    PyTree,
    UserFunction,
    as_vector,
    every,
    finite,
    is_traced,
    raise_flaws,
    ravel,
    record,
    static,
    unwrap,
)
from jaxsketch.linalg import Matrix, as_matrix, inverse_cholesky
from jaxsketch.objectives.barriers import (
    BoundsTerm,
    Charge,
    ConvexTerm,
    IntervalCharge,
    SpectralTerm,
    convex_slack,
    symmetric_slack,
)
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Term
from jaxsketch.objectives.second_order import ConePoint, ConeTerm, cone_point, determinant, eigenvalues
from jaxsketch.objectives.shapes import as_limits, spread

__all__ = ["bounds", "convex", "equality", "linear", "psd", "second_order_cone"]


class TwoSided(NamedTuple):
    """The multipliers of lower and of upper limits."""

    lower: PyTree
    upper: PyTree


class Constraint:
    exact: bool

    def bind(self, x: PyTree) -> Self:
        """The constraint with its arguments checked against `x`, and shaped for the flattened `x`."""
        return self

    def flaws(self) -> Flaws:
        return {}

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        """As `Term.traced`."""
        return self


class Inequality(Constraint, abc.ABC):
    @abc.abstractmethod
    def slack(self, x: PyTree) -> Array:
        """A vector that is positive exactly in the interior, and infinite for limits that are."""

    @abc.abstractmethod
    def term(self, charge: Charge) -> Term: ...

    @abc.abstractmethod
    def dual(self, x: PyTree) -> PyTree:
        """The multipliers that the log barrier implies at `x`, for a weight of 1 on the objective."""


def _check_columns(matrix: Matrix, x: PyTree) -> None:
    if matrix.shape[1] != Layout.of(x).size:
        raise ValueError(f"A constraint's `A` has {matrix.shape[1]} columns, but `x0` has {Layout.of(x).size} entries.")


@record
class _FlatLinearLoss(LinearLoss):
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

    def bind(self, x: PyTree) -> Self:
        _check_columns(self.matrix, x)
        return self

    def slack(self, x: PyTree) -> Array:
        product = self.matrix.matvec(ravel(x))[:, 0]
        return jnp.concatenate([self.upper - product, *([] if self.lower is None else [product - self.lower])])

    def term(self, charge: Charge) -> Term:
        return _FlatLinearLoss(self.matrix, Examples(IntervalCharge(charge), (self.lower, self.upper)))

    def dual(self, x: PyTree) -> PyTree:
        return self.split(1 / self.slack(x), x)

    def split(self, multipliers: Array, x: PyTree) -> PyTree:
        return multipliers if self.lower is None else TwoSided(*jnp.split(multipliers, 2)[::-1])

    def flaws(self) -> Flaws:
        return {f"`{self.rhs_name}` holds NaN or −∞.": ~every(self.upper > -jnp.inf)}


@record
class Bounds(Inequality):
    lower: PyTree
    upper: PyTree
    exact: bool = static(default=True)

    def bind(self, x: PyTree) -> Self:
        return replace(self, lower=spread(self.lower, x, "lower"), upper=spread(self.upper, x, "upper"))

    def slack(self, x: PyTree) -> Array:
        return jnp.concatenate([self.upper - ravel(x), ravel(x) - self.lower])

    def term(self, charge: Charge) -> Term:
        return BoundsTerm(charge, self.lower, self.upper)

    def dual(self, x: PyTree) -> PyTree:
        return self.split(1 / self.slack(x), x)

    def split(self, multipliers: Array, x: PyTree) -> PyTree:
        return TwoSided(*map(Layout.of(x).unravel, jnp.split(multipliers, 2)[::-1]))

    def flaws(self) -> Flaws:
        valid = jnp.all(ravel(self.lower) < jnp.inf) & jnp.all(ravel(self.upper) > -jnp.inf)
        return {"`bounds` must not hold NaN, a `lower` of +∞ or an `upper` of −∞.": ~valid}


@record
class Equality(Constraint):
    matrix: Matrix
    rhs: Array
    exact: bool = static(default=True)
    rhs_name: str = static(default="b")

    def bind(self, x: PyTree) -> Self:
        _check_columns(self.matrix, x)
        return self

    def flaws(self) -> Flaws:
        return finite(**{self.rhs_name: self.rhs})


@record
class _OfFunction(Inequality):
    function: UserFunction
    exact: bool = static(default=False)

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        return replace(self, function=self.function.traced(x, dtype=dtype))


@record
class Semidefinite(_OfFunction):
    def slack(self, x: PyTree) -> Array:
        return jnp.linalg.eigvalsh(symmetric_slack(self.function, x))

    def term(self, charge: Charge) -> Term:
        return SpectralTerm(charge, self.function)

    def dual(self, x: PyTree) -> PyTree:
        matrix = symmetric_slack(self.function, x)
        root = inverse_cholesky(matrix)
        inverse = root.T @ root
        return (inverse + inverse.T) / 2


def _pencil(F0: Array, F: Array, x: Array) -> Array:
    return jnp.tensordot(x, F, 1) - F0


@record
class Pencil(Semidefinite):
    """`Σ xᵢ F[i] − F0 ⪰ 0`, with its matrices at hand."""

    F0: Array = dataclasses.field(kw_only=True)
    F: Array = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, F0: Array, F: Array) -> "Pencil":
        return cls(Function.of(jax.tree_util.Partial(_pencil, F0, F), "F"), F0=F0, F=F)


@record
class Convex(_OfFunction):
    def slack(self, x: PyTree) -> Array:
        return convex_slack(self.function, x).ravel()

    def term(self, charge: Charge) -> Term:
        return ConvexTerm(charge, self.function)

    def dual(self, x: PyTree) -> PyTree:
        return 1 / convex_slack(self.function, x)


@record
class SecondOrder(_OfFunction):
    def slack(self, x: PyTree) -> Array:
        return eigenvalues(cone_point(self.function, x)).ravel()

    def term(self, charge: Charge) -> Term:
        return ConeTerm(charge, self.function)

    def dual(self, x: PyTree) -> PyTree:
        point = cone_point(self.function, x)
        return ConePoint(2 * point.t / determinant(point), -2 * point.v / determinant(point)[..., None])


class PublicConstraint(Handle[Constraint]):
    """One of `js.constraints`."""


def _checked(constraint: Constraint, **data: Any) -> PublicConstraint:
    if not is_traced(constraint):
        raise_flaws({**finite(**data), **constraint.flaws()})
    return PublicConstraint(constraint)


def linear(A: Any, b: Any) -> PublicConstraint:
    """`A x ≤ b`, with `A` dense or sparse. Its barrier is sketched. Rows where `b` is +∞ are ignored."""
    matrix = as_matrix(A, "A", may_be_empty=True)
    return _checked(Linear(matrix, as_vector(b, "b", matrix.shape[0], matrix.dtype)), A=matrix)


def equality(A: Any, b: Any) -> PublicConstraint:
    """`A x = b`. Rows may be redundant."""
    matrix = as_matrix(A, "A", may_be_empty=True)
    return _checked(Equality(matrix, as_vector(b, "b", matrix.shape[0], matrix.dtype)), A=matrix)


def bounds(lower: Any, upper: Any) -> PublicConstraint:
    """`lower ≤ x ≤ upper`, each a scalar or shaped like `x`; an infinite one, or None, is no bound.

    Its barrier is diagonal, and its dual has the fields `lower` and `upper`.
    """
    return _checked(Bounds(*as_limits(lower, upper)))


def psd(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """`fn(x) ⪰ 0`, for an affine `fn` that returns a symmetric matrix. Its dual is a matrix."""
    return _checked(Semidefinite(Function.of(fn, "fn")))


def convex(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """`fn(x) ≤ 0` entry by entry, for a smooth `fn` whose entries are convex."""
    return _checked(Convex(Function.of(fn, "fn")))


def second_order_cone(fn: Callable[[PyTree], Any]) -> PublicConstraint:
    """`‖v‖ ≤ t`, for an affine `fn(x)` that returns `(t, v)`. Its dual has the fields `t` and `v`.

    With `t` of shape `(k,)` and `v` of shape `(k, p)` it is `k` cones, whose barrier is sketched.

    >>> points = jnp.array([[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]])
    >>> covers = js.constraints.second_order_cone(lambda x: (jnp.full(3, x[0]), points - x[None, 1:]))
    >>> round(float(js.interior_point(js.linear_cost([1.0, 0, 0]), jnp.zeros(3), [covers]).value), 2)
    5.0
    """
    return _checked(SecondOrder(Function.of(fn, "fn")))


def exact(term: Any) -> Any:
    """The same objective or constraint, never sketched: the paper's partial sketch."""
    if isinstance(term, PublicConstraint):
        return PublicConstraint(replace(unwrap(term), exact=True))  # type: ignore[type-var]
    objective = as_objective(term, "term")
    return replace(objective, exact=(True,) * len(objective.terms))
