"""The step as an optax optimizer."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch.base import (
    Function,
    PyTree,
    any_flaw,
    as_key,
    as_scalar,
    cast,
    compiled,
    is_float,
    is_traced,
    merge_flaws,
    non_negative,
    ravel,
    record,
    select,
    when,
    working_dtype,
)
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.sketches.base import Sketch, embedding_of
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Status, is_status
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.minimize import check_sketchable
from jaxsketch.solvers.newton.step import Carry, Info, newton_step
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_USAGE = """`update` needs `params` and `value_fn`, as `optax.lbfgs` does:
    value, grad = jax.value_and_grad(objective)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=objective)"""


class _Request(NamedTuple):
    """What one call of `update` works from."""

    objective: Objective
    settings: Settings
    damping: Any
    gradient: PyTree
    state: NewtonSketchState
    params: PyTree


def newton_sketch(
    learning_rate: Any = None,
    *,
    sketch: Sketch | None = None,
    damping: Any = None,
    over: ConvexSet | None = None,
    key: Any = 0,
) -> optax.GradientTransformationExtraArgs:
    """The Newton Sketch with its line search, called as `optax.lbfgs` is.

    If `value_fn` is one of this package's objectives, its Hessian square root is sketched; it may be a new
    minibatch at each step. Any other function is treated as `smooth(value_fn)`. A step that fails is a zero
    update, with the reason in `state.status`.

    Args:
        learning_rate: A number or a schedule that multiplies the step which the line search found.
        sketch: One from `js.sketches`, or None for the fastest choice.
        damping: A fixed multiple of the identity to add to the curvature. None adapts it.
        over: A set from `js.sets`, which the parameters then never leave.
        key: An integer or a JAX key.

    >>> objective = js.linear_loss(js.losses.squared, jnp.eye(2), jnp.array([1.0, 2.0]))
    >>> optimizer, params = js.newton_sketch(), jnp.zeros(2)
    >>> value, grad = jax.value_and_grad(objective)(params)
    >>> updates, state = optimizer.update(
    ...     grad, optimizer.init(params), params, value=value, grad=grad, value_fn=objective
    ... )
    >>> optax.apply_updates(params, updates).round(3).tolist()
    [1.0, 2.0]
    """
    proximal = as_proximal(over)

    def descend(request: _Request) -> tuple[PyTree, NewtonSketchState]:
        return _descend(
            request, learning_rate(request.state.count) if callable(learning_rate) else learning_rate, proximal
        )

    return _transformation(descend, sketch, damping, key)


def scale_by_newton_sketch(
    *, sketch: Sketch | None = None, damping: Any = None, key: Any = 0
) -> optax.GradientTransformationExtraArgs:
    """Multiply the updates by the inverse Hessian of `value_fn`, keeping their sign, for `optax.chain`.

    The arguments are those of `newton_sketch`.

    >>> optimizer = optax.chain(js.scale_by_newton_sketch(), optax.scale(-1.0), optax.scale_by_zoom_linesearch(20))
    """
    return _transformation(_precondition, sketch, damping, key)


def _transformation(
    update_with: Callable[[_Request], tuple[PyTree, NewtonSketchState]], sketch: Sketch | None, damping: Any, key: Any
) -> optax.GradientTransformationExtraArgs:
    if damping is not None:
        damping = damping if isinstance(damping, int | float) else as_scalar(damping, "damping")
        if not is_traced(damping) and not 0 <= damping < float("inf"):
            raise ValueError(f"`damping` must be None or a number that is not negative, got {damping}.")
    key = as_key(key)
    settings = Settings(key, sketch=None if sketch is None else embedding_of(sketch))

    def init(params: PyTree) -> NewtonSketchState:
        leaves = jax.tree.leaves(params)
        if not leaves or not all(map(is_float, leaves)):
            raise TypeError("`params` must be a pytree of floating-point arrays.")
        return _initial_state(key, params)

    def update(
        updates: PyTree, state: NewtonSketchState, params: PyTree = None, *, value_fn: Any = None, **extras: Any
    ) -> tuple[PyTree, NewtonSketchState]:
        if value_fn is None or params is None:
            raise TypeError(_USAGE)
        objective = _as_objective(value_fn, extras)
        check_sketchable(objective, settings.sketch)
        return update_with(_Request(objective, settings, damping, updates, state, params))

    return optax.GradientTransformationExtraArgs(init, update)


@record
class _WithExtras:
    function: Function
    extras: dict[str, Any]

    def __call__(self, params: PyTree) -> Array:
        return self.function(params, **self.extras)


def _as_objective(value_fn: Any, extras: dict[str, Any]) -> Objective:
    if isinstance(value_fn, Objective):
        return value_fn
    function = Function.of(value_fn, "value_fn")
    parameters = list(inspect.signature(value_fn).parameters.values())
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    names = set(extras) - {"value", "grad"} if takes_any else {parameter.name for parameter in parameters[1:]}
    return as_objective(_WithExtras(function, {name: extras[name] for name in extras if name in names}))


@compiled
def _initial_state(key: Array, params: PyTree) -> NewtonSketchState:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
    return initial_state(key, working_dtype(*(leaf.dtype for leaf in leaves)))


def _step(request: _Request, over: Proximal | None) -> tuple[Problem, Array, Array, Info, NewtonSketchState]:
    """One step from `params`: the flat `params`, where the step ended, and the new state in the old dtypes."""
    objective, settings, damping, gradient, state, params = request
    problem, x = Problem.of(objective, jax.tree.map(jnp.asarray, params), over)
    given = ravel(cast(gradient, x.dtype))
    before = cast(state if damping is None else state._replace(damping=jnp.asarray(damping, x.dtype)), x.dtype)
    start = x
    if problem.proximal is not None:
        start = problem.proximal.nearest(x)
        moved = jnp.any(start != x)
        given = when(moved, lambda: gradient_of(problem)(start) + 0 * given, given)
    invalid = any_flaw(merge_flaws(problem.flaws(x), non_negative(damping=before.damping)))
    method = choose_method(problem, settings, Goal.UPDATE, fixed_damping=damping is not None)
    after, carry, info = newton_step(
        method, replace(problem, gradient=given), before, Carry.at(start, method, problem), ~invalid
    )
    status = jnp.where(invalid, jnp.int32(Status.INVALID_INPUT), after.status)
    return problem, x, carry.x, info, cast(after._replace(count=state.count + 1, status=status), state.damping.dtype)


def _as_updates(problem: Problem, vector: Array, params: PyTree) -> PyTree:
    vector = select(jnp.isfinite(vector).all(), vector, jnp.zeros_like(vector))
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), problem.layout.unravel(vector), params)


@compiled
def _descend(request: _Request, rate: Any, over: Proximal | None) -> tuple[PyTree, NewtonSketchState]:
    problem, x, end, info, state = _step(request, over)
    if rate is not None:
        end = info.point.x + jnp.asarray(rate, x.dtype) * (end - info.point.x)
        end = end if problem.proximal is None else problem.proximal.nearest(end)
    return _as_updates(problem, end - x, request.params), state


@compiled
def _precondition(request: _Request) -> tuple[PyTree, NewtonSketchState]:
    # The step's own search still runs, since its outcome is what adapts the damping.
    problem, _, _, info, state = _step(request, None)
    failed = is_status(state.status, Status.NON_FINITE) | is_status(state.status, Status.INVALID_INPUT)
    return _as_updates(problem, jnp.where(failed, 0.0, -info.direction.vector), request.params), state
