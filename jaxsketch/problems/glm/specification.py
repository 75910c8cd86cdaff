"""The statement of a GLM as terms."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, PyTree, Schema, non_negative, record, static
from jaxsketch.linalg import Curvature, Root
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import Objective, Term
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.proximal import AllButLast, L1Penalty, Proximal
from jaxsketch.problems.glm.families import Family
from jaxsketch.problems.linear_model import per_coefficient, recenter, split_intercept, with_intercept
from jaxsketch.solvers.common.solution import Solution, converted

# Parameters beyond which the sketch is of low rank, and a row for each feature would outweigh it.
_MOST_SHIFTED = 4096


def weights_of(term: LinearLoss) -> Array:
    return jnp.ones(term.matrix.shape[0], term.dtype) if term.examples.weights is None else term.examples.weights


def _first_intercept(family: Family, term: LinearLoss) -> Array:
    """The best intercept with no features, for the families whose targets can be of any size."""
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


def _single_class(family: Family, term: LinearLoss) -> Flaws:
    if family.name not in ("logistic", "multinomial"):
        return {}
    y, counted = term.examples.targets.astype(term.dtype), weights_of(term) > 0
    low, high = y.min(initial=jnp.inf, where=counted), y.max(initial=-jnp.inf, where=counted)
    single = (low == high) if family.name == "multinomial" else (low == 1) | (high <= 0)
    return {"`y` must hold more than one class.": single & counted.any()}


@record
class ClassShift(Term):
    """No value, but curvature along the directions that add one number to every class, and so change nothing.

    The gradient has no part along them, so the answer is the same, and the Hessian is no longer singular.
    """

    strengths: Array
    """One for each of the last rows of the parameters."""

    bounded_below = True

    def value(self, image: PyTree) -> Array:
        return jnp.zeros((), image.dtype)

    def curvature(self, image: PyTree) -> Curvature:
        count = len(self.strengths)
        picks = jnp.eye(count, len(image), len(image) - count, dtype=image.dtype) * jnp.sqrt(self.strengths)[:, None]
        return Curvature.of(Root.of(jnp.repeat(picks, image.shape[1], axis=1)))

    @classmethod
    def of(cls, term: LinearLoss, classes: int, free: Array | None) -> "ClassShift":
        """For the intercept, and for the coefficients marked `free` of any penalty."""
        weights = jax.lax.stop_gradient(weights_of(term))
        totals = weights.sum()[None]
        if free is not None:
            squares = jnp.where(free, jax.lax.stop_gradient(term.matrix).squares_times(weights, transpose=True), 0.0)
            totals = jnp.concatenate([squares, totals]) if term.matrix.intercept else squares
        return cls(totals / classes**3)


@record
class Specification:
    """Everything about a GLM but its data."""

    l2: Array
    family: Family
    intercept: bool = static()
    classes: int | None = static()
    constrained: bool = static()
    schema: Schema | None = static(default=None)
    """If it was fitted to a frame, how to read one."""
    extras: tuple[Any, ...] = ()
    """Whether the fit had weights, and whether an offset. They are leaves, so that any two fits can be stacked."""

    def shape(self, term: LinearLoss) -> tuple[int, ...]:
        """The shape of the parameters: a row for each column of the term's matrix, and a column for each class."""
        return term.matrix.shape[1:] + (() if self.classes is None else (self.classes,))

    def flaws(self, term: LinearLoss) -> Flaws:
        return {**_single_class(self.family, term), **non_negative(l2=self.l2)}

    def objective(self, term: LinearLoss) -> tuple[Objective, LinearLoss, tuple[int, ...]]:
        """The penalized loss, its data term on centred columns, and the shape of its parameters."""
        term = replace(term, matrix=with_intercept(term.matrix, self.intercept, term.examples.weights))
        shape = self.shape(term)
        return self.penalized(term, shape), term, shape

    def penalized(self, term: LinearLoss, shape: tuple[int, ...]) -> Objective:
        objective = Objective.of(term) + Objective.of(Ridge(per_coefficient(self.l2, shape, self.intercept)))
        if self.classes is not None:
            shifts = not self.constrained and shape[0] * self.classes <= _MOST_SHIFTED
            if shifts or self.intercept:
                objective += Objective.of(ClassShift.of(term, self.classes, self.l2 == 0 if shifts else None))
        return objective

    def non_smooth_part(self, shape: tuple[int, ...], l1: Array | None, over: Proximal | None) -> Proximal | None:
        """The l1 penalty or the set, extended to leave the intercept free."""
        if l1 is not None:
            return L1Penalty(per_coefficient(l1, shape, self.intercept))
        return AllButLast(over) if over is not None and self.intercept else over

    def start(self, term: LinearLoss, shape: tuple[int, ...]) -> Array:
        zeros = jnp.zeros(shape, term.dtype)
        any_size = self.family.name == "gaussian" or self.family.loss.has_log_link
        return zeros.at[-1].set(_first_intercept(self.family, term)) if self.intercept and any_size else zeros

    def reported(self, solution: Solution, term: LinearLoss) -> tuple[Solution, Array, Array]:
        """The solution in the user's units, with its coefficients and its intercept."""
        solution = converted(solution, partial(self.in_user_units, term))
        if (omitted := self.family.loss.omitted(term.examples.targets.astype(term.dtype))) is not None:
            constant = jnp.where(weights_of(term) > 0, omitted, 0.0) @ weights_of(term)
            history = solution.history._replace(value=solution.history.value + jax.lax.stop_gradient(constant))
            solution = replace(solution, value=solution.value + constant, history=history)
        return solution, *split_intercept(solution.x, self.intercept)

    def in_user_units(self, term: LinearLoss, x: Array) -> Array:
        # Balancing rounds the coefficients, which the intercept has to follow.
        x = recenter(term.matrix, self.balanced(x), -1)
        return x.at[-1].add(-x[-1].mean()) if self.intercept and self.classes is not None else x

    def balanced(self, x: Array) -> Array:
        """`x` summing to zero over the classes, wherever that changes nothing else."""
        if self.classes is None:
            return x
        balanced = x - x.mean(1, keepdims=True)
        if not self.constrained:
            return balanced
        return x.at[-1].set(balanced[-1]) if self.intercept else x
