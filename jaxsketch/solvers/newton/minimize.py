"""`minimize`: the Newton Sketch as one compiled loop."""

from typing import Any

from jaxsketch.base import Flaws, PyTree, any_flaw, compiled, merge_flaws
from jaxsketch.linalg import Factor
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.objectives.shapes import as_parameters
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, conclude, converted
from jaxsketch.solvers.newton.loop import run_newton
from jaxsketch.solvers.newton.sensitivity import differentiable


def check_sketchable(objective: Objective, sketch: Embedding | None) -> None:
    if sketch is not None and not isinstance(sketch, Identity) and not any(t.has_root for t in objective.terms):
        raise ValueError(
            "`sketch` needs a Hessian square root, and this objective has none. Build it with `linear_loss`, "
            "`model_loss` or `smooth(fn, hessian_sqrt=...)`, or leave `sketch` as None."
        )


def solve_smooth(
    objective: Objective,
    x0: PyTree,
    proximal: Proximal | None,
    settings: Settings,
    flaws: Flaws,
    factor: Factor | None = None,
) -> tuple[Solution, Flaws]:
    """The differentiable solution, and all the flaws of which any one makes it `INVALID_INPUT`."""
    problem, x = Problem.of(objective, x0, proximal)
    flaws = merge_flaws(problem.flaws(x), settings.flaws(), flaws)
    run = on_constants(lambda: run_newton(problem, settings, x, any_flaw(flaws), factor))
    x, value = differentiable(problem, run.carry, run.value)
    solution = Solution(x, value, run.carry.stopping.gap, run.state.status, run.state.count, run.history)
    return converted(solution, problem.layout.unravel), flaws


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
) -> Solution:
    """Minimize a smooth convex objective by the Newton Sketch.

    Args:
        objective: One of this package's objectives, or any function of `x`.
        x0: The start, an array or a pytree of arrays. One outside `over` is projected.
        over: A set from `js.sets`.
        sketch: One from `js.sketches`. None picks the fastest choice for the shape, exact Newton included.
        accelerate: False runs the paper's Algorithms 1 and 2: a fresh sketch and backtracking at each step.
        tol: Stop once `gap ≤ tol`. None gives about 6 digits of `x` in float64, and 3 in float32.
        key: An integer or a JAX key. The same key gives the same result.
        max_steps: None is 200, or 1000 with `accelerate=False`.
        progress: Show a progress bar, under `jit` too.
        record_iterates: Keep `x` after each step, in `history.x`.
        sufficient_decrease: With `accelerate=False`, the line search's `a`.
        backtrack: With `accelerate=False`, the line search's `b`.

    >>> A = jax.random.normal(jax.random.key(0), (2000, 5))
    >>> y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(A[:, 0]))
    >>> objective = js.linear_loss(js.losses.logistic, A, y) + js.penalties.ridge(1.0)
    >>> bool(js.minimize(objective, jnp.zeros(5)).converged)
    True
    """
    given = locals()
    settings = make_settings({name: given[name] for name in Options.__annotations__})
    objective = as_objective(objective)
    check_sketchable(objective, settings.sketch)
    return conclude(*_solve_compiled(objective, as_parameters(x0, "x0"), as_proximal(over), settings, {}))
