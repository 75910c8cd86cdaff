"""Restate a model with few parameters in units of its own, so that the user's units cannot affect the solve.

Fluxes of 1e-19 have squares that float32 cannot hold. And heights that were left at 1, for data of 1e9, would take so
many steps to grow that the curve's shape would run off to make up for them. (A height is a parameter in which
the model is linear.) So one survey of the Jacobian at the start rescales such heights to the data, and picks a power
of two as the unit of the outputs and of each parameter.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Layout, PyTree, cast, divide, epsilon, ravel, select, zeros_like_result
from jaxsketch.linalg import Selection
from jaxsketch.objectives.model_terms import GaussNewton
from jaxsketch.objectives.models import ModelUnits
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import Box
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Solution, converted
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.recipes.exact_marquardt import ExactMarquardt

_MISMATCH = 10.0  # Heights within this factor of the data are left as they are: they were guessed, and steps mend them.


class Restated(NamedTuple):
    """A problem as `solve_smooth` takes it, and the `units` that it is in, which are None for the user's own."""

    settings: Settings
    objective: Objective
    start: PyTree
    proximal: Proximal | None
    units: ModelUnits | None = None

    def in_user_units(self, solution: Solution) -> Solution:
        if self.units is None:
            return solution
        unit, history = self.units.output, solution.history
        history = history._replace(value=history.value * unit * unit, gap=history.gap * unit * unit)
        scaled = replace(solution, value=solution.value * unit * unit, gap=solution.gap * unit * unit, history=history)
        return converted(scaled, self.units.parameters_of)


def restated(
    settings: Settings, objective: Objective, x0: PyTree, proximal: Proximal | None, free: Selection | None
) -> Restated:
    """The problem in units of its own if it is a fit of few parameters, and otherwise unchanged.

    For the careful method, the models also get derivatives that are finite wherever their values are.
    """
    problem, x = Problem.of(objective, x0, proximal, free)
    if problem.traits.convex or not isinstance(choose(problem, x, settings), ExactMarquardt):
        return Restated(settings, objective, x0, proximal)
    objective, x0 = cast(objective, x.dtype), problem.parameters(x)
    given = _with_units(objective, ModelUnits(None, None, settings.rescue))
    terms = [term for term in given.terms if isinstance(term, GaussNewton)]
    if len(terms) < len(given.terms):
        return Restated(settings, given, x0, proximal)

    layout, place = Layout.of(x0), (lambda part, rest: part) if free is None else free.place
    start, of_free, output = on_constants(lambda: _start_and_units(problem, terms, x, free, settings.max_steps != 0))
    of_all = place(of_free, jnp.ones(layout.size, x.dtype))
    units = ModelUnits(layout.unravel(of_all), output, settings.rescue)
    if isinstance(proximal, Box):
        box = cast(proximal, x.dtype).bind(x0)
        proximal = Box(layout.unravel(box.lower / of_all), layout.unravel(box.upper / of_all))
    if settings.tol is not None:
        settings = replace(settings, tol=jnp.asarray(settings.tol, x.dtype) / output / output)
    start = layout.unravel(place(start / of_free, ravel(x0)))
    return Restated(settings, _with_units(objective, units), start, proximal, units)


def _with_units(objective: Objective, units: ModelUnits) -> Objective:
    terms = (term.in_units(units) if isinstance(term, GaussNewton) else term for term in objective.terms)
    return replace(objective, terms=tuple(terms))


class _Survey(NamedTuple):
    """What the Jacobian and the residuals show at one point."""

    x: Array
    slopes: Array
    """For each parameter, the largest entry in its column of the Jacobian."""
    bends: Array
    """For each parameter, the fraction by which doubling it changes its column. A height has zero."""
    largest_residual: Array
    misfit: Array
    """The norm of the residuals."""
    rescaled: Array
    """`x` with its heights multiplied by the one factor that fits the data best, if that is far from 1."""


def _survey(problem: Problem, terms: list[GaussNewton], x: Array, free: Selection | None) -> _Survey:
    def column(x: Array, direction: Array) -> Array:
        direction = direction if free is None else free.place(direction)
        return ravel([term.counted(term.jacobian(problem.parameters(x)).matvec(direction)) for term in terms])

    def add_column(of_heights: Array, direction: Array) -> tuple[Array, Array]:
        here, doubled = jax.vmap(column, (0, None))(jnp.stack([x, x + x * direction]), direction)
        slope, change = jnp.abs(jnp.stack([here, doubled - here])).max(1)
        bend = jnp.fmin(change / slope, 1.0)
        return of_heights + jnp.where(bend <= epsilon(x), (x @ direction) * here, 0.0), jnp.stack([slope, bend])

    def residuals(x: Array) -> Array:
        return ravel([term.counted(term.residuals(problem.parameters(x))) for term in terms])

    nothing = zeros_like_result(lambda: column(x, x))
    of_heights, found = lax.scan(add_column, nothing, jnp.eye(len(x), dtype=x.dtype))
    slopes, bends = found.T
    if not all(term.examples.loss.is_of_residual for term in terms):
        return _Survey(x, slopes, bends, jnp.ones_like(x[0]), jnp.ones_like(x[0]), x)

    # The model is the sum of what its heights add and of the rest. Neither may be squared before it is normalized.
    is_height = bends <= epsilon(x)
    rows = jnp.concatenate([jax.vmap(residuals)(jnp.stack([x, jnp.where(is_height, 0.0, x)])), of_heights[None]])
    largest = jnp.abs(rows).max(1)
    rows = divide(rows, largest[:, None])
    products = rows @ rows.T
    factor = -products[1, 2] / products[2, 2] * (largest[1] / largest[2])
    is_far = (
        jnp.isfinite(factor) & (factor != 0) & (jnp.abs(jnp.log(jnp.abs(factor))) > jnp.log(_MISMATCH).astype(x.dtype))
    )
    rescaled = jnp.where(is_height & is_far, factor * x, x)
    return _Survey(x, slopes, bends, largest[0], largest[0] * jnp.sqrt(products[0, 0]), rescaled)


def _start_and_units(
    problem: Problem, terms: list[GaussNewton], x: Array, free: Selection | None, may_move: bool
) -> tuple[Array, Array, Array]:
    """The start in the user's units, the unit of each free parameter, and the unit of the outputs."""
    is_separable = problem.proximal is None or isinstance(problem.proximal, Box)

    def feasible(x: Array) -> Array:
        return x if problem.proximal is None else jnp.where(jnp.isfinite(x).all(), problem.proximal.nearest(x), x)

    def survey_again(carry: tuple[_Survey, Array]) -> tuple[_Survey, Array]:
        last, count = carry
        new = _survey(problem, terms, feasible(last.rescaled), free)
        return select((count == 0) | (new.misfit <= last.misfit), new, last), count + 1

    def is_unfinished(carry: tuple[_Survey, Array]) -> Array:
        last, count = carry
        return (count == 0) | ((count == 1) & jnp.any(last.rescaled != last.x) & (may_move and is_separable))

    found, _ = lax.while_loop(is_unfinished, survey_again, (_Survey(x, x, x, x[0], x[0], x), jnp.int32(0)))
    sizes, output = jnp.abs(found.x), jnp.ones_like(x[0])
    if all(term.examples.loss.is_of_residual for term in terms):
        # The targets give the unit, within the range in which the start's own squares stay finite.
        reach = jnp.maximum(found.largest_residual, (sizes * found.slopes).max())
        targets = jnp.array([term.largest_target() for term in terms], x.dtype).max()
        least = reach / float(jnp.finfo(x.dtype).max) ** (1 / 3)
        output = _power_of_two(jnp.clip(jnp.where(targets > 0, targets, 1.0), least, reach))
    # A parameter's unit is its own size; or if that is small, the change that would move the outputs by their unit,
    # unless its slope would change altogether before that.
    units = jnp.maximum(sizes, jnp.fmin(output / found.slopes, jnp.where(sizes > 0, sizes / found.bends, jnp.inf)))
    return found.x, _power_of_two(units) if is_separable else jnp.ones_like(x), output


def _power_of_two(size: Array) -> Array:
    """The power of two just below `size`, by which any number can be divided exactly; or 1 if there is none."""
    info = jnp.finfo(size.dtype)
    usable = (size > info.tiny) & (size < 1 / info.tiny)
    bits = lax.bitcast_convert_type(jnp.where(usable, size, 1.0), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
