"""The step as an optax optimizer."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsketch.base import (
    Layout,
    PyTree,
    any_flaw,
    cast,
    from_pairs,
    in_pairs,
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
from jaxsketch.inputs import as_flag, as_key, as_scalar
from jaxsketch.linalg import Selection, Tiling
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.sketches.base import Sketch, embedding_of
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.certificate import certify_step
from jaxsketch.solvers.newton.cheap_steps import Descent
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.minimize import prepare
from jaxsketch.solvers.newton.recipe import Step
from jaxsketch.solvers.newton.steering import as_meant, caller_rounding, own_gradient
from jaxsketch.solvers.state import MinibatchState, ScaleByNewtonSketchState, initial_state
from jaxsketch.tracing import Function, averaged_over_replicas, compiled

_State = Any
"""One of the three kinds of state, which all begin with the same fields."""
_USAGE = """`update` needs `params` and `value_fn`, as `optax.lbfgs` does:
    value, grad = jax.value_and_grad(objective)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=objective)"""
_MASKED = """`optax.partition` and `optax.masked` hide parameters that `value_fn` needs.
To train only some of them, pass `frozen=` to this optimizer instead."""


class _Request(NamedTuple):
    """What one call of `update` works from."""

    objective: Objective
    settings: Settings
    gradient: PyTree
    reported: PyTree
    """The caller's gradient before any earlier member of a chain changed it, or None if that is not known."""
    state: _State
    params: PyTree
    over: Proximal | None
    free: Selection | None


def newton_sketch(
    learning_rate: Any = None,
    *,
    sketch: Sketch | None = None,
    damping: Any = None,
    over: ConvexSet | None = None,
    key: Any = 0,
    frozen: Any = None,
    minibatch: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The Newton Sketch with its line search, called as `optax.lbfgs` is.

    `value_fn` is any function of the parameters, or one of this package's objectives. It may return `(value, aux)`, and
    may change at each step. For a network, give it all the examples: one update may be hundreds of steps on minibatches
    of its own. A step that fails is a zero update, with the reason in `state.status`. For complex parameters, pass the
    conjugate of JAX's gradient.

    Args:
        learning_rate: A number or a schedule that multiplies the step which the line search found.
        sketch: One from `js.sketches`, or None for the fastest choice.
        damping: A fixed multiple of the identity to add to the curvature. None adapts it.
        over: A set from `js.sets`, which the parameters then never leave.
        key: An integer or a JAX key.
        frozen: A pytree prefix of booleans. Those parameters get zero updates, and the step is Newton's for the rest.
        minibatch: Whether each update sees a new batch of noisy data. It is then one short step with momentum, where
            it would otherwise go far towards that batch's own minimum.

    Returns:
        An optax optimizer, whose `update` needs `params` and `value_fn`.

    >>> objective = js.linear_loss(js.losses.squared, jnp.eye(2), jnp.array([1.0, 2.0]))
    >>> optimizer, params = js.newton_sketch(), jnp.zeros(2)
    >>> value, grad = jax.value_and_grad(objective)(params)
    >>> updates, state = optimizer.update(
    ...     grad, optimizer.init(params), params, value=value, grad=grad, value_fn=objective
    ... )
    >>> optax.apply_updates(params, updates).round(3).tolist()
    [1.0, 2.0]
    """

    def descend(request: _Request) -> tuple[tuple[PyTree, _State], Array]:
        return _descend(request, learning_rate(request.state.count) if callable(learning_rate) else learning_rate)

    return _transformation(descend, training_settings(sketch, damping, key, minibatch), frozen, as_proximal(over))


def scale_by_newton_sketch(
    *, sketch: Sketch | None = None, damping: Any = None, key: Any = 0, frozen: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Multiply the updates by the inverse Hessian of `value_fn`, keeping their sign, for `optax.chain`.

    Args:
        sketch: One from `js.sketches`, or None for the fastest choice.
        damping: A fixed multiple of the identity to add to the curvature. None adapts it.
        key: An integer or a JAX key.
        frozen: A pytree prefix of booleans. Those parameters get zero updates.

    Returns:
        An optax transformation, whose `update` needs `params` and `value_fn`.

    >>> optimizer = optax.chain(js.scale_by_newton_sketch(), optax.scale(-1.0), optax.scale_by_zoom_linesearch(20))
    """
    return _transformation(_precondition, replace(training_settings(sketch, damping, key), direction_only=True), frozen)


def training_settings(
    sketch: Sketch | None = None, damping: Any = None, key: Any = 0, minibatch: bool = False
) -> Settings:
    """The options of `newton_sketch`, checked."""
    if (minibatch := as_flag(minibatch, "minibatch")) and damping is not None:
        raise ValueError("`damping` must be None with `minibatch=True`, which sets its own.")
    if damping is not None:
        damping = damping if isinstance(damping, int | float) else as_scalar(damping, "damping")
        if not is_traced(damping) and not 0 <= damping < float("inf"):
            raise ValueError(f"`damping` must be None or a number that is not negative, got {damping}.")
    embedding = None if sketch is None else embedding_of(sketch)
    return Settings(as_key(key), damping=damping, sketch=embedding, training=True, minibatch=minibatch)


def _transformation(
    update_with: Callable[[_Request], tuple[tuple[PyTree, _State], Array]],
    settings: Settings,
    frozen: Any,
    over: Proximal | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The optimizer whose updates and state come from `update_with`, which also gives the objective's own gradient."""

    def init(params: PyTree) -> _State:
        leaves = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if any(isinstance(leaf, optax.MaskedNode) for leaf in leaves):
            raise TypeError(_MASKED)
        if not leaves or not all(map(is_float, jax.tree.leaves(pairs := in_pairs(params)))):
            raise TypeError("`params` must be a pytree of floating-point arrays.")
        return _initial_state(settings, pairs, free_entries(frozen, pairs))

    def update(
        updates: PyTree, state: _State, params: PyTree = None, *, value_fn: Any = None, **extras: Any
    ) -> tuple[PyTree, _State]:
        if value_fn is None or params is None:
            raise TypeError(_USAGE)
        gradient, params = in_pairs((updates, params))
        objective, proximal = prepare(as_value_fn(value_fn, extras), params, over, settings)
        if isinstance(state, MinibatchState) != settings.minibatch:
            raise TypeError(f"`state` must come from the `init` of an optimizer with `minibatch={settings.minibatch}`.")
        if not settings.direction_only and getattr(state, "grad", None) is None:
            raise TypeError("`state` is from an earlier release. Pass it through `js.upgrade_state(state, params)`.")
        bare = (
            ScaleByNewtonSketchState(*state[:5]) if settings.direction_only else state._replace(value=None, grad=None)
        )
        reported = None if extras.get("grad") is updates else in_pairs(extras.get("grad"))
        reported = reported if Layout.of(reported).shapes == Layout.of(gradient).shapes else None
        request = _Request(
            objective, settings, gradient, reported, bare, params, proximal, free_entries(frozen, params)
        )
        results, own = update_with(request)
        averaged = partial(averaged_over_replicas, shared=(gradient, params), own=own)
        steps, after = averaged(results)
        if not settings.direction_only:
            there = (state.value, updates) if settings.minibatch else averaged(_value_and_grad(request, steps))
            after = after._replace(value=there[0], grad=_in_dtypes_of(state.grad, there[1]))
        return from_pairs(steps), after

    return optax.GradientTransformationExtraArgs(init, update)


@record
class _WithExtras:
    """A bare `value_fn`, with the extra arguments of `update` that its signature names."""

    function: Function
    extras: dict[str, Any]

    def __call__(self, params: PyTree) -> Array:
        result = self.function(params, **self.extras)
        return result[0] if isinstance(result, tuple) and len(result) == 2 else result  # The second is an `aux`.


def as_value_fn(value_fn: Any, extras: dict[str, Any]) -> Objective:
    if isinstance(value_fn, Objective):
        return value_fn
    function = Function.of(value_fn, "value_fn")
    parameters = list(inspect.signature(value_fn).parameters.values())
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    names = set(extras) - {"value", "grad"} if takes_any else {parameter.name for parameter in parameters[1:]}
    return as_objective(_WithExtras(function, {name: extras[name] for name in extras if name in names}))


@compiled
def _initial_state(settings: Settings, params: PyTree, free: Selection | None) -> _State:
    leaves, layout = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)], Layout.of(params)
    state = initial_state(settings.key, working_dtype(*(leaf.dtype for leaf in leaves)))
    if settings.direction_only:
        return ScaleByNewtonSketchState(*state[:5])
    if settings.minibatch:
        zeros = jnp.zeros(layout.size if free is None else free.size, state.damping.dtype)
        state = MinibatchState(*state[:5], **Descent.blank(Tiling(layout, free).split(zeros))._asdict())  # type: ignore[assignment]
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, leaf.dtype), params)
    return state._replace(value=jnp.array(jnp.inf, leaves[0].dtype), grad=from_pairs(zeros))


def _step(request: _Request) -> tuple[Problem, Array, Step, _State]:
    """Take one step from `params`.

    It returns the problem, the free parameters as a vector, the step, and the new state.
    """
    (objective, settings, gradient, reported, state, params, over, free), damping = request, request.settings.damping
    problem, x = Problem.of(objective, params, over, free)
    given = [ravel(cast(tree, x.dtype)) for tree in (gradient, gradient if reported is None else reported)]
    given = given if free is None else list(map(free.take, given))
    stored = jnp.where(jnp.isfinite(state.damping), jnp.maximum(state.damping, 0.0), 0.0)
    before = cast(state._replace(damping=stored if damping is None else jnp.asarray(damping, x.dtype)), x.dtype)
    start = x
    if problem.proximal is not None:
        start = problem.proximal.nearest(x)
        given = when(jnp.any(start != x), lambda: 2 * [gradient_of(problem)(start) + 0 * given[0]], given)
    invalid = any_flaw(merge_flaws(problem.flaws(x), non_negative(damping=None if damping is None else before.damping)))
    recipe = choose(problem, x, settings)
    # A minibatch's own noise dwarfs any rounding.
    meant = partial(as_meant, given[0], given[1], 0.0 if settings.minibatch else caller_rounding(params, x.dtype))
    steered = replace(problem, steer=(lambda *_: given[0]) if settings.direction_only else meant)
    after, _, step = recipe.advance(steered.with_row_sizes(), before, recipe.init(problem, start, before), ~invalid)
    invalid |= any_flaw(problem.flaws_if_not_finite(step.finite))
    status = certify_step(problem, step, settings.tol).status(invalid, step.move.step_size > 0)
    return problem, x, step, cast(after._replace(count=state.count + 1, status=status), state.damping.dtype)


def _in_dtypes_of(like: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.result_type(old)), like, tree)


def _as_tree(request: _Request, vector: Array) -> PyTree:
    """A vector of the free parameters' size in the shapes and dtypes of all the parameters."""
    layout, free = Layout.of(request.params), request.free
    return _in_dtypes_of(request.params, layout.unravel(vector if free is None else free.place(vector)))


def _as_updates(request: _Request, vector: Array) -> PyTree:
    return _as_tree(request, select(jnp.isfinite(vector).all(), vector, jnp.zeros_like(vector)))


@compiled
def _value_and_grad(request: _Request, updates: PyTree) -> tuple[Array, PyTree]:
    """What `jax.value_and_grad` gives once the `updates` are applied."""
    problem, x = Problem.of(request.objective, optax.apply_updates(request.params, updates), None, request.free)
    point, dtype = problem.point(x, problem.images(x)), jnp.result_type(jax.tree.leaves(request.params)[0])
    return point.value.astype(dtype), jax.tree.map(jnp.conj, from_pairs(_as_tree(request, point.gradient)))


@compiled
def _descend(request: _Request, rate: Any) -> tuple[tuple[PyTree, _State], Array]:
    problem, x, step, state = _step(request)
    end = step.x if rate is None else step.point.x + jnp.asarray(rate, x.dtype) * (step.x - step.point.x)
    update = end - x
    if problem.proximal is not None:
        end = end if rate is None and not request.settings.minibatch else problem.proximal.nearest(end)
        # The user's own sum `x + update` rounds, and must not round its way out of the set.
        update = lax.optimization_barrier(end - x)
        inward = jnp.where(x + update != end, problem.proximal.nearest(x + update) - (x + update), 0.0)
        update = jnp.where(inward == 0, update, jnp.nextafter(update, inward * jnp.inf))
    return (_as_updates(request, update), state), own_gradient(step.point)


@compiled
def _precondition(request: _Request) -> tuple[tuple[PyTree, _State], Array]:
    # The step's own search still runs, since its outcome is what adapts the damping.
    _, _, step, state = _step(request)
    return (_as_updates(request, jnp.where(step.moved, -step.direction.vector, 0.0)), state), own_gradient(step.point)
