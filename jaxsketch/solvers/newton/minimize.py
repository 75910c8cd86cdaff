"""`minimize`: the Newton Sketch as one compiled loop."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, PyTree, any_flaw, from_pairs, has_pairs, merge_flaws, with_lazy_derivative
from jaxsketch.linalg import Selection
from jaxsketch.objectives.bare_functions import read
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.function_terms import Smooth, as_objective
from jaxsketch.objectives.objective import Objective, solver_dtype, traced_at
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.objectives.shapes import as_parameters, in_dtype
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, converted
from jaxsketch.solvers.common.verdict import has_answer
from jaxsketch.solvers.newton.certificate import Test
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.curve_units import restated
from jaxsketch.solvers.newton.loop import Answer, run_newton
from jaxsketch.solvers.newton.recipe import Recipe
from jaxsketch.solvers.newton.recipes.quasi_newton.loop import run_rounds
from jaxsketch.solvers.newton.recipes.quasi_newton.recipe import QuasiNewton
from jaxsketch.solvers.newton.sensitivity import differentiable
from jaxsketch.tracing import are_equal


def prepare(
    objective: Objective, x: PyTree, over: Proximal | None, settings: Settings
) -> tuple[Objective, Proximal | None]:
    """The objective and the set with their functions traced and read, ready to look up a compiled solver."""
    if over is not None and has_pairs(x):
        raise TypeError("`over` must be None for complex parameters.")
    sketch, dtype = settings.sketch, solver_dtype(objective, x)
    objective = traced_at(objective, in_dtype(x, dtype), dtype)
    is_random = sketch is not None and not isinstance(sketch, Identity)
    as_read = partial(read, params=in_dtype(x, dtype), needs_root=is_random or settings.minibatch)
    objective = replace(objective, terms=tuple(as_read(t) if isinstance(t, Smooth) else t for t in objective.terms))
    for axes in {term.shared_axes for term in objective.terms if term.shared_axes}:
        # Devices with parameters of their own would each solve another problem than the user's. NaN marks that invalid.
        is_valid = are_equal(lax.stop_gradient(x), axes)
        objective = replace(objective, scales=tuple(jnp.where(is_valid, scale, jnp.nan) for scale in objective.scales))
    if is_random and not any(term.has_root for term in objective.terms):
        raise ValueError(
            "`sketch` needs a Hessian square root, and this objective has none. Build it with `linear_loss`, "
            "`model_loss` or `smooth(fn, hessian_sqrt=...)`, or leave `sketch` as None."
        )
    return objective, over and over.traced(in_dtype(x, dtype), dtype)


def solve_smooth(
    settings: Settings,
    objective: Objective,
    x0: PyTree,
    proximal: Proximal | None = None,
    free: Selection | None = None,
    flaws: Flaws | None = None,
    tests: Sequence[Test] = (),
) -> tuple[Solution, Report]:
    """Minimize `objective` plus the non-smooth `proximal`, in the `free` entries, and attach the derivatives.

    `flaws` are the caller's own checks of the input, and `tests` are added to the certificate.
    """
    problem, x = Problem.of(objective, x0, proximal, free)
    answer, report = answer_of(choose(problem, x, settings), problem, x, flaws or {}, tests=tests)
    return solution_of(answer, problem), report


def answer_of(recipe: Recipe, problem: Problem, x: Array, flaws: Flaws, **options: Any) -> tuple[Answer, Report]:
    """The solve on constants, with any one flaw making the status `INVALID_INPUT`."""
    flaws = merge_flaws(problem.flaws(x), recipe.settings.flaws(), flaws)
    run = partial(run_rounds, recipe) if isinstance(recipe, QuasiNewton) else partial(run_newton, recipe, **options)
    answer = on_constants(lambda: run(problem, x, any_flaw(flaws)))
    return answer, Report(
        merge_flaws(flaws, problem.flaws_if_not_finite(jnp.isfinite(answer.gap))), answer.needs_rescue
    )


def solution_of(answer: Answer, problem: Problem) -> Solution:
    """The `answer` in the user's pytree, with its derivatives in everything that `problem` holds."""
    found, contact = (
        (answer.x, answer.value),
        answer.carry and answer.carry.subsolution and answer.carry.subsolution.prox,
    )
    x, value = with_lazy_derivative(
        differentiable, found, problem, found, answer.sketch, contact, has_answer(answer.status)
    )
    solution = Solution(x, value, answer.gap, answer.status, answer.num_steps, answer.history, method=answer.method)
    return converted(solution, problem.parameters)


@solver
def _solve(
    settings: Settings, objective: Objective, x0: PyTree, proximal: Proximal | None, free: Selection | None
) -> tuple[Solution, Report]:
    stated = restated(settings, objective, x0, proximal, free)
    solution, report = solve_smooth(stated.settings, stated.objective, stated.start, stated.proximal, free)
    return converted(stated.in_user_units(solution), from_pairs), report


def minimize(
    objective: Any,
    x0: Any,
    *,
    over: ConvexSet | None = None,
    sketch: Sketch | None = None,
    accelerate: bool = True,
    tol: Any = None,
    rescue: bool = True,
    key: Any = 0,
    max_steps: int | None = None,
    progress: bool = False,
    record_iterates: bool = False,
    sufficient_decrease: Any = 0.1,
    backtrack: Any = 0.5,
    frozen: Any = None,
) -> Solution:
    """Minimize any smooth function, by the Newton Sketch or by L-BFGS with whatever curvature pays.

    Args:
        objective: One of this package's objectives, or any function of `x`.
        x0: The start, an array or a pytree of arrays, which may be complex. One outside `over` is projected.
        over: A set from `js.sets`. Over any but a box, a plain function must be convex.
        sketch: One from `js.sketches`. None picks the fastest choice for the shape, exact Newton included.
        accelerate: False runs the paper's Algorithms 1 and 2: a fresh sketch and backtracking at each step.
        tol: Stop once `gap ≤ tol`. None gives about 6 digits of `x` in float64, and 3 in float32.
        rescue: Whether to compile the slow paths for singular, degenerate and badly scaled problems. Without them
            such a problem may end `STALLED`. Outside `jit` they are compiled only once a problem needs them.
        key: An integer or a JAX key. On a CPU, the same key gives the same result.
        max_steps: None is 200, or 1000 for a model and with `accelerate=False`.
        progress: Show a progress bar, under `jit` too.
        record_iterates: Keep `x` after each step, in `history.x`.
        sufficient_decrease: With `accelerate=False`, the line search's `a`.
        backtrack: With `accelerate=False`, the line search's `b`.
        frozen: A pytree prefix of booleans. Those parameters stay as they are; an array may have a flag for each entry.

    Returns:
        A `Solution`, whose `x` is shaped like `x0`.

    >>> A = jax.random.normal(jax.random.key(0), (2000, 5))
    >>> y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(A[:, 0]))
    >>> objective = js.linear_loss(js.losses.logistic, A, y) + js.penalties.ridge(1.0)
    >>> bool(js.minimize(objective, jnp.zeros(5)).converged)
    True
    """
    given = locals()
    settings = make_settings({name: given[name] for name in Options.__annotations__})
    x0 = as_parameters(x0, "x0", may_be_complex=True)
    objective, proximal = prepare(as_objective(objective), x0, as_proximal(over), settings)
    return raise_or_warn(*_solve(settings, objective, x0, proximal, free_entries(frozen, x0)))
