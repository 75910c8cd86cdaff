"""State a GLM as an objective, and convert the solver's answer back to the user's coefficients."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, PyTree, non_negative, record, static
from jaxsketch.inputs import Schema
from jaxsketch.linalg import Curvature, Root
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import Objective, Term
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.proximal import AllButLast, L1Penalty, Proximal
from jaxsketch.problems.glm.families import Family
from jaxsketch.problems.linear_model import per_coefficient, recenter, split_intercept, with_intercept
from jaxsketch.solvers.common.solution import Solution, converted

# Parameters up to which `ClassShift` covers the coefficients as well as the intercept. With more, the sketch is of low
# rank, and `ClassShift`'s row for each feature would outweigh the sketch.
_MOST_SHIFTED = 4096


def weights_of(term: LinearLoss) -> Array:
    """The weight of each row, which is 1 if the user gave no weights."""
    return jnp.ones(term.matrix.shape[0], term.dtype) if term.examples.weights is None else term.examples.weights


def _initial_intercept(family: Family, term: LinearLoss) -> Array:
    """An intercept to start from, for the gaussian family and the log-link families.

    For the gaussian, Poisson and gamma families it is the best intercept of a model with no features.
    """
    weights, y = weights_of(term), term.examples.targets.astype(term.dtype)
    y = jnp.where(weights > 0, y, 0.0)
    offset = jnp.zeros_like(y) if term.offset is None else term.offset
    if family.name == "gaussian":
        return jnp.average(y - offset, weights=weights)
    if family.name != "gamma":
        level = jnp.log(weights @ y) - jax.nn.logsumexp(offset, b=weights)
    else:
        level = jax.nn.logsumexp(-offset, b=weights * y) - jnp.log(weights.sum())
    return jnp.where(jnp.isfinite(level), level, 0.0)


def _single_class_flaw(family: Family, term: LinearLoss) -> Flaws:
    """For a classifier, the flaw that all the rows of positive weight belong to one class."""
    if family.name not in ("logistic", "multinomial"):
        return {}
    y, counted = term.examples.targets.astype(term.dtype), weights_of(term) > 0
    low, high = y.min(initial=jnp.inf, where=counted), y.max(initial=-jnp.inf, where=counted)
    single = (low == high) if family.name == "multinomial" else (low == 1) | (high <= 0)
    return {"`y` must hold more than one class.": single & counted.any()}


@record
class ClassShift(Term):
    """A term of value zero that adds curvature along the directions in which a multinomial loss is flat.

    Adding one number to a feature's coefficient for every class changes no probability. The gradient has no part along
    such a direction, so this term leaves the answer unchanged, and keeps the Hessian from being singular there.
    """

    strengths: Array
    """The strength of the added curvature, for each of the last `len(strengths)` rows of the parameters."""

    bounded_below = True

    def value(self, image: PyTree) -> Array:
        return jnp.zeros((), image.dtype)

    def curvature(self, image: PyTree) -> Curvature:
        count = len(self.strengths)
        picks = jnp.eye(count, len(image), len(image) - count, dtype=image.dtype) * jnp.sqrt(self.strengths)[:, None]
        return Curvature.of(Root.of(jnp.repeat(picks, image.shape[1], axis=1)))

    @classmethod
    def of(cls, term: LinearLoss, classes: int, free: Array | None) -> "ClassShift":
        """The term for the intercept, and for the coefficients marked `free` of any penalty."""
        weights = jax.lax.stop_gradient(weights_of(term))
        totals = weights.sum()[None]
        if free is not None:
            squares = jnp.where(free, jax.lax.stop_gradient(term.matrix).squares_times(weights, transpose=True), 0.0)
            totals = jnp.concatenate([squares, totals]) if term.matrix.intercept else squares
        return cls(totals / classes**3)


class Fitted(NamedTuple):
    """A fit's numbers, in the user's units."""

    coef: Array
    intercept: Array
    solution: Solution
    intercept_at_origin: Array | None


@record
class Specification:
    """Everything about a GLM but its data."""

    l2: Array
    family: Family
    intercept: bool = static()
    classes: int | None = static()
    """The number of classes for the multinomial family, and None for any other."""
    constrained: bool = static()
    """Whether the fit has an l1 penalty or a set."""
    schema: Schema | None = static(default=None)
    """How to encode a frame's columns, or None if the model was not fitted to a frame."""
    extras: tuple[Any, ...] = ()
    """Two flags: whether the fit had weights, and whether it had an offset. As leaves, they let any two fits stack."""
    origin: Array | None = None
    """A row that is subtracted from the features before they are rounded to float32, or None."""
    intercept_at_origin: Array | None = None
    """With an `origin`, the fitted predictor there. The intercept itself may have no digit left for it."""

    def shape(self, term: LinearLoss) -> tuple[int, ...]:
        """The shape of the parameters: a row for each column of the term's matrix, and a column for each class."""
        return term.matrix.shape[1:] + (() if self.classes is None else (self.classes,))

    def flaws(self, term: LinearLoss) -> Flaws:
        return {**_single_class_flaw(self.family, term), **non_negative(l2=self.l2)}

    def objective(self, term: LinearLoss) -> tuple[Objective, LinearLoss, tuple[int, ...]]:
        """The penalized loss, its data term on centred columns, and the shape of its parameters."""
        term = replace(term, matrix=with_intercept(term.matrix, self.intercept, term.examples.weights))
        shape = self.shape(term)
        return self.penalized(term, shape), term, shape

    def penalized(self, term: LinearLoss, shape: tuple[int, ...]) -> Objective:
        """`term` plus the ridge, and for the multinomial family a `ClassShift` if one is needed."""
        objective = Objective.of(term) + Objective.of(Ridge(per_coefficient(self.l2, shape, self.intercept)))
        if self.classes is not None:
            shifts_coefficients = not self.constrained and shape[0] * self.classes <= _MOST_SHIFTED
            if shifts_coefficients or self.intercept:
                objective += Objective.of(
                    ClassShift.of(term, self.classes, self.l2 == 0 if shifts_coefficients else None)
                )
        return objective

    def non_smooth_part(self, shape: tuple[int, ...], l1: Array | None, over: Proximal | None) -> Proximal | None:
        """The l1 penalty or the set, extended to leave the intercept free."""
        if l1 is not None:
            return L1Penalty(per_coefficient(l1, shape, self.intercept))
        return AllButLast(over) if over is not None and self.intercept else over

    def start(self, term: LinearLoss, shape: tuple[int, ...]) -> Array:
        """The default start: zeros, but for an intercept that suits the size of the targets."""
        zeros = jnp.zeros(shape, term.dtype)
        unbounded_targets = self.family.name == "gaussian" or self.family.loss.has_log_link
        return (
            zeros.at[-1].set(_initial_intercept(self.family, term)) if self.intercept and unbounded_targets else zeros
        )

    def reported(self, solution: Solution, term: LinearLoss) -> Fitted:
        """The solution in the user's units. Its values get back any constant that the loss omits during the solve."""
        at_origin = None if self.origin is None else replace(self, origin=None).in_user_units(term, solution.x)[-1]
        solution = converted(solution, partial(self.in_user_units, term))
        if (omitted := self.family.loss.omitted_constant(term.examples.targets.astype(term.dtype))) is not None:
            constant = jnp.where(weights_of(term) > 0, omitted, 0.0) @ weights_of(term)
            history = solution.history._replace(value=solution.history.value + jax.lax.stop_gradient(constant))
            solution = replace(solution, value=solution.value + constant, history=history)
        return Fitted(*split_intercept(solution.x, self.intercept), solution, at_origin)

    def in_user_units(self, term: LinearLoss, x: Array) -> Array:
        """The solver's `x` with the intercept for uncentred columns, and `balanced` over the classes."""
        # Balancing rounds the coefficients, so the intercept is converted afterwards, and then balanced once more.
        x = recenter(term.matrix, self.balanced(x), -1, self.origin)
        return x.at[-1].add(-x[-1].mean()) if self.intercept and self.classes is not None else x

    def balanced(self, x: Array) -> Array:
        """`x` with each row shifted to sum to zero over the classes, which changes no probability.

        With an l1 penalty or a set, only the intercept is shifted, since the penalty or the set would see the rest.
        """
        if self.classes is None:
            return x
        balanced = x - x.mean(1, keepdims=True)
        if not self.constrained:
            return balanced
        return x.at[-1].set(balanced[-1]) if self.intercept else x
