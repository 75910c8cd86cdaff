"""`minimize`: the Newton Sketch as one compiled loop."""

from typing import Any

from jaxsketch.base import Flaws, PyTree, any_flaw, compiled, lazily, merge_flaws
from jaxsketch.linalg import Factor, Selection
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective, solver_dtype, traced_at
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.objectives.shapes import as_parameters, in_dtype
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, conclude, converted
from jaxsketch.solvers.newton.loop import Run, run_newton
from jaxsketch.solvers.newton.resolution import within_resolution
from jaxsketch.solvers.newton.sensitivity import differentiable


def prepare(
    objective: Objective, x: PyTree, over: Proximal | None, settings: Settings
) -> tuple[Objective, Proximal | None]:
    """The objective and the set with their functions traced, ready to look up a compiled solver."""
    sketch, dtype = settings.sketch, solver_dtype(objective, x)
    if sketch is not None and not isinstance(sketch, Identity) and not any(t.has_root for t in objective.terms):
        raise ValueError(
            "`sketch` needs a Hessian square root, and this objective has none. Build it with `linear_loss`, "
            "`model_loss` or `smooth(fn, hessian_sqrt=...)`, or leave `sketch` as None."
        )
    return traced_at(objective, in_dtype(x, dtype), dtype), over and over.traced(in_dtype(x, dtype), dtype)


def solve_smooth(
    objective: Objective,
    x0: PyTree,
    proximal: Proximal | None,
    settings: Settings,
    flaws: Flaws,
    factor: Factor | None = None,
    free: Selection | None = None,
) -> tuple[Solution, Flaws]:
    """The differentiable solution, and all the flaws of which any one makes it `INVALID_INPUT`."""
    problem, x = Problem.of(objective, x0, proximal, free)
    flaws = merge_flaws(problem.flaws(x), settings.flaws(), flaws)
    return solution_of(
        on_constants(lambda: run_newton(problem, settings, x, any_flaw(flaws), factor)), problem, settings
    ), flaws


def solution_of(run: Run, problem: Problem, settings: Settings) -> Solution:
    """With its derivatives in everything that `problem` holds."""
    carry, status = run.carry, run.state.status
    x, value = lazily(differentiable, (carry.x, run.value), problem, carry, run.value, status)
    solution = Solution(x, value, carry.stopping.gap, status, run.state.count, run.history)
    if problem.convex:
        solution = within_resolution(solution, carry.sketcher.factor, carry.x, run.data_magnitude, settings.tol)
    return converted(solution, problem.parameters)


_solve_compiled = compiled(solve_smooth)


def minimize(
    objective: Any,
    x0: Any,
    *,
    over: ConvexSet | None = None,
    sketch: Sketch | None = None,
    accelerate: bool = True,
    tol: Any = None,
    key: Any = 0,
    max_steps: int | None = None,
    progress: bool = False,
    record_iterates: bool = False,
    sufficient_decrease: Any = 0.1,
    backtrack: Any = 0.5,
    frozen: Any = None,
) -> Solution:
    """Minimize a smooth convex objective, or a model's loss, by the Newton Sketch.

    Args:
        objective: One of this package's objectives, or any function of `x`.
        x0: The start, an array or a pytree of arrays. One outside `over` is projected.
        over: A set from `js.sets`.
        sketch: One from `js.sketches`. None picks the fastest choice for the shape, exact Newton included.
        accelerate: False runs the paper's Algorithms 1 and 2: a fresh sketch and backtracking at each step.
        tol: Stop once `gap ≤ tol`. None gives about 6 digits of `x` in float64, and 3 in float32.
        key: An integer or a JAX key. The same key gives the same result.
        max_steps: None is 200, or 1000 for a model and with `accelerate=False`.
        progress: Show a progress bar, under `jit` too.
        record_iterates: Keep `x` after each step, in `history.x`.
        sufficient_decrease: With `accelerate=False`, the line search's `a`.
        backtrack: With `accelerate=False`, the line search's `b`.
        frozen: A pytree prefix of booleans. Those parameters stay as they are; an array may have a flag for each entry.

    >>> A = jax.random.normal(jax.random.key(0), (2000, 5))
    >>> y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(A[:, 0]))
    >>> objective = js.linear_loss(js.losses.logistic, A, y) + js.penalties.ridge(1.0)
    >>> bool(js.minimize(objective, jnp.zeros(5)).converged)
    True
    """
    given = locals()
    settings = make_settings({name: given[name] for name in Options.__annotations__})
    x0 = as_parameters(x0, "x0")
    objective, proximal = prepare(as_objective(objective), x0, as_proximal(over), settings)
    return conclude(*_solve_compiled(objective, x0, proximal, settings, {}, None, free_entries(frozen, x0)))
