"""What the primal-dual method asks of its constraints `G x + slack = h`, where the slack lies in a cone."""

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
    columns: Array
    value: Array
    """The largest of the objective's terms."""
    small_value: Array
    """A low one, for allowances that must not swallow an objective which the large terms never enter."""
    trust: Array
    """The share of these sizes, at most 1, that a certificate's allowances may rest on."""


class Iterate(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    kappa: Array
    """The embedding's slack in the duality gap."""


class Scaling(abc.ABC):
    """Complementarity, linearized at an iterate. A `change` is one in the products of slacks and multipliers."""

    products: Array
    identity: Array
    """The products on the central path, over their mean."""
    mean: Array
    """The mean product, with `κ` as one of them."""
    regularized: Array
    """Whether `weigh` is far enough from exact to need it while the iterates diverge."""

    @abc.abstractmethod
    def curvature(self, objective: Curvature) -> Curvature:
        """`objective + Gᵀ weigh(G)`."""

    @abc.abstractmethod
    def weigh(self, rows: Array) -> Array:
        """The multipliers' answer to a fall in the slacks: about `dual / slack` times it."""

    def unmet(self, dual: Array) -> Array:
        """What this step in the multipliers leaves for a later one to weigh, because `weigh` is not exact."""
        return jnp.zeros_like(dual)

    @abc.abstractmethod
    def as_slack(self, change: Array) -> Array:
        """The step in the slacks that makes this change alone."""

    @abc.abstractmethod
    def slack_step(self, change: Array, dual: Array, feasible: Array) -> Array:
        """The one that goes with this step in the multipliers. `feasible` is what the constraints ask for."""

    @abc.abstractmethod
    def second_order(self, direction: Iterate) -> Array:
        """The change that the linearization leaves out."""

    @abc.abstractmethod
    def fastest_fall(self, direction: Iterate) -> Array:
        """The least of zero and the relative rates of change, so that the boundary is at minus its inverse."""


class Cone(abc.ABC):
    limits: Array
    """`h`."""
    curved = False
    """Whether the boundary is. The scaling then gives the solution's derivative only on the central path."""
    has_equalities = False

    @property
    @abc.abstractmethod
    def degree(self) -> Array:
        """How many products there are."""

    @abc.abstractmethod
    def times(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def transpose_times(self, rows: Array) -> Array: ...

    @abc.abstractmethod
    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """As `Matrix.term_sums`."""

    @abc.abstractmethod
    def units(self, objective: Curvature, cost: Array) -> Units:
        """Those of the program with this objective, however its rows and variables are scaled."""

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
    def scaling(self, iterate: Iterate, units: Units) -> Scaling: ...

    @abc.abstractmethod
    def violation(self, excess: Array, slack: Array) -> Array:
        """For each row, a bound on how far `−excess` is outside the cone, given a `slack` that is inside."""

    @abc.abstractmethod
    def complementarity(self, x: Array, dual: Array, held: Iterate, scaling: Scaling) -> Array:
        """Zero where the products are those of `held`. Its Jacobian is that of `NewtonSystem`'s bottom rows."""

    @abc.abstractmethod
    def multipliers(self, dual: Array, program: Program, x: PyTree) -> tuple[Any, ...]:
        """One for each of the program's constraints."""

    @abc.abstractmethod
    def restated(self, program: Program) -> Self:
        """The same, with the derivatives of the program's data."""

    def centered(self, iterate: Iterate, units: Units, product: Array) -> Iterate:
        """Slacks and multipliers near these, from which to seek the point whose products all equal `product`."""
        return iterate._replace(kappa=product)

    def removable(self, residual: Array, iterate: Iterate, units: Units) -> Array:
        """The part of the primal `residual` that a search for a central point should remove."""
        return residual

    def through_origin(self, flag: Array) -> Self:
        """If `flag` is set, with every limit moved to zero, so that the feasible points are the rays."""
        return replace(self, limits=jnp.where(flag, 0.0, self.limits))  # type: ignore[type-var]

    def clipped(self, x: Array, program: Program) -> Array:
        return x

    def mean_product(self, iterate: Iterate) -> Array:
        return (iterate.kappa + iterate.slack @ iterate.dual) / (1 + self.degree)
