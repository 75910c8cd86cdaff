"""`explain`: what a solve would run, without running it."""

from dataclasses import replace
from typing import Any

import jax

from jaxsketch.inputs import as_flag
from jaxsketch.objectives.bare_functions import finding
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import solver_dtype
from jaxsketch.objectives.sets import as_proximal
from jaxsketch.objectives.shapes import as_parameters, in_dtype
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings, make_settings
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.minimize import prepare
from jaxsketch.solvers.newton.optimizer import as_value_fn, training_settings
from jaxsketch.tracing import compiled


@compiled
def _method(settings: Settings, *arguments: Any) -> Method:
    return choose(*Problem.of(*arguments), settings).method


def explain(objective: Any, params: Any, *, training: bool = False, **options: Any) -> Method:
    """Say which recipe and sketch `minimize` or `newton_sketch` would use, and why. Nothing is solved or compiled.

    Args:
        objective: One of this package's objectives, or any function of the parameters.
        params: The parameters. Only their shapes and dtypes matter.
        training: Whether to explain `newton_sketch`, and not `minimize`.
        **options: The keywords that you would pass to `minimize`, or with `training=True` to `newton_sketch`.

    Returns:
        A `Method`, equal to `solution.method`, with the `reason` for it and what was `found` in each bare function.

    >>> print(js.explain(js.linear_loss(js.losses.logistic, jnp.ones((100, 3)), jnp.ones(100)), jnp.zeros(3)))
    The conjugate recipe runs with no sketch, because the objective is convex, and its Hessian has a known form.
    """
    params, over, frozen = as_parameters(params, "params", True), options.pop("over", None), options.pop("frozen", None)
    if as_flag(training, "training"):
        options.pop("learning_rate", None)
        settings, objective = training_settings(**options), as_value_fn(objective, {})
    else:
        settings, objective = make_settings(options), as_objective(objective)
    objective, proximal = prepare(objective, params, as_proximal(over), settings)
    free = free_entries(frozen, params)
    method = jax.eval_shape(lambda: _method(settings, objective, params, proximal, free))
    shapes = in_dtype(params, solver_dtype(objective, params))
    return replace(method, found=tuple(filter(None, (finding(term, shapes) for term in objective.terms))))
