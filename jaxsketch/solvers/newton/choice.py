"""The one place where a recipe of the Newton family is chosen. `docs/choosing.md` has the same decision as a table."""

import functools
from typing import Any

import jax
from jax import Array

from jaxsketch.objectives.bare_functions import FEW_PARAMETERS
from jaxsketch.objectives.sets import Box
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION, Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import EXACT_HESSIAN_LIMIT, Plan, make_plan
from jaxsketch.sketching.training import damped_plan
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.cheap_steps import ROWS
from jaxsketch.solvers.newton.recipe import Recipe
from jaxsketch.solvers.newton.recipes.bursts import Bursts
from jaxsketch.solvers.newton.recipes.conjugate import Conjugate
from jaxsketch.solvers.newton.recipes.exact_marquardt import ExactMarquardt
from jaxsketch.solvers.newton.recipes.inexact_newton import InexactNewton
from jaxsketch.solvers.newton.recipes.minibatch import Minibatch
from jaxsketch.solvers.newton.recipes.paper import Paper
from jaxsketch.solvers.newton.recipes.quasi_newton.recipe import QuasiNewton
from jaxsketch.solvers.newton.recipes.sketched_marquardt import SketchedMarquardt
from jaxsketch.solvers.newton.recipes.subsampled import Subsampled, strides
from jaxsketch.solvers.newton.steering import kinks

_LITTLE_WORK = 2**26  # A Gauss-Newton matrix of so few multiply-adds is formed exactly, however many its parameters.
_SYSTEM_ROWS = 8  # The most residuals for each unknown in a system that gets its exact matrix.
# The fewest parameters and examples for bursts. With fewer parameters they do not repay their time to compile, and
# fewer examples are a minibatch already.
_FEWEST_FOR_BURSTS = 512


def choose(
    problem: Problem, x: Array, settings: Settings, *, certified: bool = True, on_barrier: bool = False
) -> Recipe:
    """The recipe for a problem, from its traits, its shapes and the options alone.

    `certified=False` says that no certificate will follow the steps, as for a stage of the barrier method, and
    `on_barrier` that the objective holds a log barrier. Whether the call is traced plays no part.
    """
    traits, named, certified = problem.traits, settings.sketch, certified and not settings.training
    shapes = functools.cache(lambda: jax.eval_shape(lambda: problem.curvature(problem.images(x))))
    unsketched = Plan((), (), (), 0, UNKNOWN_DISTORTION, True)

    def undamped(recipe: type[Recipe], reason: str, **fields: Any) -> Recipe:
        plan = make_plan(shapes(), named, settings.solves if certified else 0, problem.proximal is not None)
        return recipe(settings, plan, reason, certified, **fields)

    def damped(recipe: type[Recipe], sketch: Embedding | None, reason: str) -> Recipe:
        return recipe(settings, damped_plan(shapes(), sketch), reason, certified)

    if not settings.accelerate:
        return undamped(Paper, "`accelerate` is False")
    if settings.minibatch:
        sketch = (named or SparseSigns()).sized(ROWS)
        return Minibatch(settings, unsketched, "`minibatch` is True", certified, sketch=sketch)
    if not certified and not settings.training:
        return undamped(InexactNewton, "a barrier's curvature changes at every step", on_barrier=on_barrier)
    if settings.damping is not None:
        return undamped(InexactNewton, "`damping` is given")
    if settings.direction_only:
        return undamped(InexactNewton, "only a direction is asked for", adapts=traits.damped)
    # Replicas average their updates, and the ends of long runs on different examples lie too far apart for that.
    shared = {axis for term in problem.objective.terms for axis in term.shared_axes}
    has_replicas = settings.training and not shared.issuperset(jax.sharding.get_abstract_mesh().manual_axes)
    is_boxed, is_random = isinstance(problem.proximal, Box), named is not None and not isinstance(named, Identity)
    is_known = not any(term.is_general(is_boxed) for term in problem.objective.terms) or kinks(problem)
    has_data = any(
        (term.has_root or term.dtype is not None) and not term.is_general(is_boxed) for term in problem.objective.terms
    )
    if (is_boxed or problem.proximal is None) and not (is_known or has_data or is_random or has_replicas):
        return QuasiNewton(settings, unsketched, "a function is known only by its derivatives", certified)
    if traits.convex and traits.damped:
        return undamped(
            InexactNewton, "the objective holds a function that is known only by its derivatives", adapts=True
        )
    if traits.convex and settings.training:
        return undamped(InexactNewton, "the objective is convex, and may change at each update")
    if traits.convex:
        may_subsample = named is None and settings.solves == 1 and settings.max_steps != 0 and shapes().has_strengths
        if may_subsample and any(found := strides(problem, x.size, settings.tol)):
            pairs = zip(problem.objective.terms, found, strict=True)
            rows = sum(-(-term.matrix.shape[0] // stride) for term, stride in pairs if stride)  # type: ignore[attr-defined]
            return undamped(Subsampled, "the objective is convex, and its table is very tall", strides=found, rows=rows)
        return undamped(Conjugate, "the objective is convex, and its Hessian has a known form")

    work = sum(root.num_rows for root in shapes().roots) * x.size**2
    is_small = x.size <= FEW_PARAMETERS or 0 < work <= _LITTLE_WORK
    # A system of equations has about as many rows as unknowns, and each row of its sketch would cost a backward pass.
    is_system = (
        all(root.design.sketch_passes(2) > 1 for root in shapes().roots) and 0 < work <= _SYSTEM_ROWS * x.size**3
    )
    if isinstance(named, Identity) or (named is None and (is_small or (is_system and x.size <= EXACT_HESSIAN_LIMIT))):
        if x.size <= FEW_PARAMETERS or shapes().operators or not shapes().is_low_rank:
            why = "its exact matrix is asked for" if named else "has few parameters"
            return damped(ExactMarquardt, Identity(), f"the model is not convex, and {why}")
        return damped(SketchedMarquardt, Identity(), "the model is not convex, and has fewer outputs than parameters")
    parts = jax.eval_shape(lambda: problem.in_parts(problem.images(x)))
    counts = [term.num_examples for term in parts.objective.terms if term.has_root and term.damped]
    is_network = all(counts) and min(max(counts, default=0), x.size) >= _FEWEST_FOR_BURSTS
    if is_network and named is None and problem.proximal is None and not has_replicas:
        reason = "the model is not convex, has many parameters, and sums over examples"
        return Bursts.of(parts, shapes(), settings, reason, certified)
    why = "a sketch is named" if named else "has many parameters"
    return damped(SketchedMarquardt, named, f"the model is not convex, and {why}")
