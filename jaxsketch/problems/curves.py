"""Curve fitting: nonlinear least squares, with standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Flaws,
    Function,
    Layout,
    PyTree,
    as_flag,
    as_floats,
    cast,
    clear_of_rounding,
    diagonal_of,
    finite,
    inner,
    raise_flaws,
    record,
    safe_sqrt,
)
from jaxsketch.linalg import Selection
from jaxsketch.objectives.data_terms import per_example
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.losses import squared
from jaxsketch.objectives.model_terms import as_inputs, model_loss, residual_loss
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.objectives.shapes import as_parameters
from jaxsketch.objectives.wrapped_models import as_model
from jaxsketch.problems.covariance import inverse_root, is_undetermined
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, conclude, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, with_stall_advice
from jaxsketch.solvers.common.verdict import Finding, has_answer
from jaxsketch.solvers.newton.minimize import prepare, solve_smooth
from jaxsketch.solvers.newton.records import Quadratic
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.tolerances import squared_size

_MOST_EXACT = 2048  # Parameters up to which a fit takes the exact Gauss-Newton matrix, which its covariance needs.
_PLATEAU = "A parameter whose standard error is infinite may have no influence here: start nearer, or freeze it."


@record
class CurveFit:
    """A fitted curve, and a pytree.

    Attributes:
        params: Shaped like the start.
        standard_errors: Shaped like `params`: zero for a frozen one, infinite for one that the data leaves open.
        covariance: Of the flattened `params`.
        solution: The solver's `Solution`.
    """

    params: PyTree
    standard_errors: PyTree
    covariance: Array
    solution: Solution
    _model: Function

    @property
    def converged(self) -> Array:
        """Whether the solve converged."""
        return self.solution.converged

    def predict(self, inputs: Any) -> Array:
        """The fitted model at each of these inputs."""
        if self.solution.status.ndim:
            raise ValueError("This is a batch of fits. Map over it: `jax.vmap(lambda fit: fit.predict(inputs))(fits)`.")
        inputs = cast(as_inputs(inputs), self.covariance.dtype)
        with jax.default_matmul_precision("highest"):
            return jax.vmap(partial(self._model, jax.tree.map(jnp.asarray, self.params)))(inputs)

    def __repr__(self) -> str:
        return f"CurveFit(params={self.params}, standard_errors={self.standard_errors}, solution={self.solution})"


def curve_fit(
    model: Callable[..., Any],
    inputs: Any,
    targets: Any,
    start: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: Callable[..., Any] = squared,
    over: ConvexSet | None = None,
    frozen: Any = None,
    batched: bool = False,
    **options: Unpack[Options],
) -> CurveFit:
    """Fit `model(params, input)` to the targets by Levenberg-Marquardt, as `scipy.optimize.curve_fit` does.

    Args:
        model: As for `model_loss`: it takes the parameters, and then one input.
        inputs: An array, or a tuple or dict of arrays, with one row for each observation.
        targets: One row for each observation.
        start: The first guess, an array or a pytree.
        sigma: The targets' standard deviations (a scalar, one for each row, or one for each entry), or the
            `(n, n)` covariance of `n` scalar targets. Residuals are divided by it before the loss sees them.
        absolute_sigma: Whether `sigma` is known outright. If not, the covariance is scaled by twice the loss
            over the degrees of freedom.
        loss: `js.losses.huber(delta)`, or your own function of a prediction and a target, resists outliers.
        over: Bounds, as `js.sets.box(lower, upper)`, or any other set. The covariance ignores them.
        frozen: As for `minimize`.
        batched: As for `model_loss`.
        **options: The keywords of `minimize`.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> fit = js.curve_fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), times, 3 * jnp.exp(-0.5 * times), [1.0, 1.0])
    >>> [round(float(p), 3) for p in fit.params]
    [3.0, 0.5]
    """
    settings, start, function = make_settings(options), as_parameters(start, "start"), as_model(model, batched)
    inputs, targets = as_inputs(inputs), as_floats(targets, "targets")
    targets = per_example(targets, "targets", len(jax.tree.leaves(inputs)[0]))
    sigma = None if sigma is None else as_floats(sigma, "sigma")
    objective, flaws = _objective(function, inputs, targets, sigma, loss)
    if settings.sketch is None and Layout.of(start).size <= _MOST_EXACT:
        settings = replace(settings, sketch=Identity())
    objective, proximal = prepare(objective, start, as_proximal(over), settings)
    free, scaled = free_entries(frozen, start), not as_flag(absolute_sigma, "absolute_sigma")
    (solution, covariance, errors), report = _fit(settings, objective, start, proximal, free, flaws, scaled=scaled)
    return CurveFit(solution.x, errors, covariance, conclude(solution, report), function)


def _over_sigma(model: Function, params: PyTree, example: tuple[PyTree, Array]) -> Array:
    prediction, sigma = model(params, example[0]), example[1]
    return prediction / (sigma.reshape(jnp.shape(prediction)) if sigma.ndim else sigma).astype(prediction.dtype)


def _whitened(params: PyTree, model: Function, inputs: PyTree, targets: Array, lower: Array) -> Array:
    residuals = jax.vmap(partial(model, params))(inputs).reshape(targets.shape) - targets
    return jax.scipy.linalg.solve_triangular(lower, residuals, lower=True)


def _objective(
    model: Function, inputs: PyTree, targets: Array, sigma: Array | None, loss: Callable[..., Any]
) -> tuple[Objective, Flaws]:
    if sigma is None:
        return model_loss(loss, model, inputs, targets), {}
    count, sigma = len(targets), sigma.astype(targets.dtype)
    if targets.ndim == 1 and sigma.shape == (count, count):
        lower = jnp.linalg.cholesky(sigma)
        flaws = {
            "`sigma` must be positive definite.": ~jnp.isfinite(lower).all(),
            **finite(inputs=inputs, targets=targets),
        }
        return residual_loss(_whitened, model, inputs, targets, lower, loss=loss), flaws
    sigma = per_example(sigma, "sigma", count) if sigma.ndim else jnp.full(count, sigma)
    if sigma.shape not in ((count,), targets.shape):
        raise ValueError(f"`sigma` must have shape ({count},) or {targets.shape}, got {sigma.shape}.")
    raise_flaws(flaws := {"`sigma` must be positive and finite.": ~jnp.all((sigma > 0) & jnp.isfinite(sigma))})
    targets = targets / jnp.expand_dims(sigma, range(sigma.ndim, targets.ndim))
    return model_loss(loss, jax.tree_util.Partial(_over_sigma, model), (inputs, sigma), targets), flaws


def _has_influence(quadratic: Quadratic, sketch: Preconditioner) -> Finding:
    """Whether the curve depends on every parameter. Where it does not, no step can tell better from worse."""
    x = quadratic.point.x
    exact_fit = quadratic.point.value <= clear_of_rounding(x) ** 2 * squared_size(sketch.scale, x)
    return Finding(holds=sketch.scale.all() | exact_fit)


@solver
def _fit(
    settings: Settings,
    objective: Objective,
    start: PyTree,
    over: Proximal | None,
    free: Selection | None,
    flaws: Flaws,
    *,
    scaled: bool,
) -> tuple[tuple[Solution, Array, PyTree], Report]:
    solution, report = solve_smooth(settings, objective, start, over, free, flaws, [_has_influence])
    problem, x = Problem.of(objective, solution.x, None, free)
    curvature = problem.curvature(problem.images(x))
    columns, null = inverse_root(curvature, settings.rescue)
    covariance = inner(determined := jnp.where(null[:, None], 0.0, columns), determined)
    if scaled:
        freedom = curvature.roots[0].num_rows - x.size
        covariance = covariance * 2 * solution.value / freedom if freedom > 0 else jnp.full_like(covariance, jnp.inf)
    undetermined = is_undetermined(columns, null)
    covariance = jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, covariance)
    if free is not None:
        covariance = jax.vmap(free.place)(jax.vmap(free.place, out_axes=1)(covariance))
    errors = Layout.of(start).unravel(safe_sqrt(diagonal_of(covariance)))
    report = report._replace(needs_rescue=report.needs_rescue | (null.any() & has_answer(solution.status)))
    return (with_stall_advice(solution, _PLATEAU), covariance, errors), report
