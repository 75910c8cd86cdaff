"""What the primal-dual method asks of its constraints `G x + slack = h`, where the slack lies in a cone.

The multipliers are `z`, or `dual` in the code. The products are those of each slack with its multiplier. They are all
equal on the central path, and zero at a solution.
"""

import abc
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import PyTree
from jaxsketch.linalg import Curvature, EntryMap
from jaxsketch.solvers.common.program import Program


class Units(NamedTuple):
    """Typical sizes of each row's slack, of each variable, and of the objective."""

    rows: Array
    """The typical size of each row's slack."""
    columns: Array
    """The typical size of each variable."""
    value: Array
    """The largest of the objective's terms, with each variable at its typical size."""
    small_value: Array
    """A low estimate of the objective's size, for floors that must stay small even if its largest terms vanish."""
    floor_fraction: Array
    """A factor of at most 1 on the least sizes that the certificate assumes, in case these units are too large."""


class Iterate(NamedTuple):
    """A point of the primal-dual method, or a direction from one."""

    x: Array
    slack: Array
    dual: Array
    """The multipliers `z`, one for each row."""
    kappa: Array
    """`κ`, the slack that the homogeneous embedding gives to the duality gap. It grows if there is no solution."""


class Scaling(abc.ABC):
    """The products of slacks and multipliers, linearized at an iterate: `z Δs + s Δz = change` for linear rows.

    The scaling also gives the weights `W`, about `z / s`, with which the Newton system eliminates `Δz`.
    """

    products: Array
    """The products of the slacks and the multipliers at the iterate."""
    identity: Array
    """The products on the central path, over their mean: 1 for each inequality, or the identity matrix."""
    mean: Array
    """The mean product, with `κ` as one of them."""
    regularized: Array
    """Whether the weights may be inexact enough to need extra rounds of refinement while the iterates diverge."""

    @abc.abstractmethod
    def curvature(self, objective: Curvature) -> Curvature:
        """The Newton system's reduced matrix, `objective + GᵀW G`."""

    @abc.abstractmethod
    def weigh(self, rows: Array) -> Array:
        """`W rows`: the rise in the multipliers that keeps the products fixed when the slacks fall by `rows`."""

    def regularization_error(self, dual: Array) -> Array:
        """`W` times the residual that regularized weights leave in the bottom rows, when `Δz` is `dual`."""
        return jnp.zeros_like(dual)

    @abc.abstractmethod
    def as_slack(self, change: Array) -> Array:
        """The step in the slacks that makes this `change` in the products while the multipliers stay fixed."""

    @abc.abstractmethod
    def slack_step(self, change: Array, dual: Array, feasible: Array) -> Array:
        """The step in the slacks that goes with the step `dual` in the multipliers.

        A cone may derive the step from the `change` in the products, or return `feasible`, which is the step that the
        linearized constraints ask for. The two agree if the linear solve is exact.
        """

    @abc.abstractmethod
    def second_order(self, direction: Iterate) -> Array:
        """The change in the products that the linearization leaves out: `Δs Δz`."""

    @abc.abstractmethod
    def least_relative_rate(self, direction: Iterate) -> Array:
        """The least of zero, `Δs / s` and `Δz / z`. The direction meets the boundary at a step of `−1` over this."""


class Cone(abc.ABC):
    """The constraints `G x + slack = h` together with the cone in which the slack must lie."""

    limits: Array
    """The right-hand side `h`."""
    has_curved_boundary = False
    """Whether the cone is not polyhedral. Its scaling then gives a solution's derivative only on the central path."""
    has_equalities = False

    @property
    @abc.abstractmethod
    def degree(self) -> Array:
        """The number of products: that of the inequalities, or the order of the matrix."""

    @abc.abstractmethod
    def times(self, x: Array) -> Array:
        """`G x`."""

    @abc.abstractmethod
    def transpose_times(self, rows: Array) -> Array:
        """`Gᵀ rows`."""

    @abc.abstractmethod
    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """`G vector`, or `Gᵀ vector`, with each term of each sum passed through `jnp.abs` or `jnp.square`."""

    @abc.abstractmethod
    def units(self, objective: Curvature, cost: Array) -> Units:
        """The units of the program with this objective, however its rows and variables are scaled."""

    def rough_units(self, objective: Curvature, cost: Array) -> Units:
        """Units that are quick to compile, and right for a program that is well scaled."""
        return self.units(objective, cost)

    def scaled(self, units: Units) -> Self:
        """The constraints as a method that works in these units should see them."""
        return self

    @abc.abstractmethod
    def center(self, units: Units) -> tuple[Array, Array]:
        """Slacks and multipliers of about their units, with every product equal."""

    @abc.abstractmethod
    def scaling(self, iterate: Iterate, units: Units) -> Scaling:
        """The products and weights at `iterate`."""

    @abc.abstractmethod
    def violation(self, excess: Array, slack: Array) -> Array:
        """For each row, a bound on how far `−excess` is outside the cone, given a `slack` that is inside."""

    @abc.abstractmethod
    def complementarity(self, x: Array, dual: Array, held: Iterate, scaling: Scaling) -> Array:
        """A function of `x` and `dual` that is zero where `x` is feasible with the products of the iterate `held`.

        Its Jacobian is that of `NewtonSystem`'s bottom rows, so that system gives a solution's derivatives.
        """

    @abc.abstractmethod
    def multipliers(self, dual: Array, program: Program, x: PyTree) -> tuple[Any, ...]:
        """The flat `dual` as users see it, with one entry for each of the program's constraints."""

    @abc.abstractmethod
    def with_derivatives_of(self, program: Program) -> Self:
        """This cone with its data read again from `program`, so that derivatives in the data flow through it."""

    def centered(self, iterate: Iterate, units: Units, product: Array) -> Iterate:
        """An iterate near `iterate`, from which to seek the point whose products all equal `product`."""
        return iterate._replace(kappa=product)

    def removable(self, residual: Array, iterate: Iterate, units: Units) -> Array:
        """The part of the primal `residual` that a search for a central point should remove."""
        return residual

    def through_origin(self, flag: Array) -> Self:
        """The constraints with every limit moved to zero if `flag` is set, so that the feasible points are the rays."""
        return replace(self, limits=jnp.where(flag, 0.0, self.limits))  # type: ignore[type-var]

    def clipped(self, x: Array, program: Program) -> Array:
        """`x` moved within any bounds that the program puts on single variables, with its derivative unchanged."""
        return x

    def mean_product(self, iterate: Iterate) -> Array:
        """The mean of the products, with `κ` as one of them."""
        return (iterate.kappa + iterate.slack @ iterate.dual) / (1 + self.degree)
