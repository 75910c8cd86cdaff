"""Curve fitting: nonlinear least squares, with standard errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Flaws,
    Layout,
    PyTree,
    cast,
    clear_of_rounding,
    finite,
    half_the_digits,
    inner,
    raise_flaws,
    ravel,
    safe_sqrt,
)
from jaxsketch.inputs import as_column, as_flag, as_floats, check_totals, rounding_flaws
from jaxsketch.linalg import Selection
from jaxsketch.objectives.data_terms import per_example
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.objectives.losses import squared
from jaxsketch.objectives.model_terms import GaussNewton, model_loss, residual_loss
from jaxsketch.objectives.models import as_model, on_all_examples
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.objectives.shapes import as_parameters
from jaxsketch.problems.covariance import inverse_root
from jaxsketch.problems.curve_inputs import curve_inputs
from jaxsketch.problems.curve_result import CurveFit, Uncertainty
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, with_stall_advice
from jaxsketch.solvers.common.verdict import Finding, has_answer
from jaxsketch.solvers.newton.curve_units import restated
from jaxsketch.solvers.newton.minimize import prepare, solve_smooth
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.records import Quadratic
from jaxsketch.solvers.newton.stopping import squared_size
from jaxsketch.tracing import Function, is_outermost

# Parameters up to which a fit's steps use the exact Gauss-Newton matrix by default. The covariance needs that matrix
# anyway, but with more parameters it is too costly to form at every step.
_MOST_EXACT_PARAMETERS = 2048
_STALL_ADVICE = "A parameter whose standard error is infinite may have no influence here: start nearer, or freeze it."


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
        model: A JAX function that takes the parameters and then one observation's input, and predicts its target.
        inputs: An array, or a tuple or dict of arrays, with one row for each observation.
        targets: One row for each observation. They may be complex.
        start: The first guess, an array or a pytree. A parameter in which the model is linear, such as the height of a
            peak, may be left at 1.
        sigma: The targets' standard deviations (a scalar, one for each row, or one for each entry), or the `(n, n)`
            covariance of `n` scalar targets. Residuals are divided by it before the loss sees them. A point whose
            `sigma` is infinite does not count.
        absolute_sigma: Whether `sigma` is known outright. If not, the covariance is scaled by the reduced chi-square.
        loss: One of `js.losses`, or your own function of a prediction and a target. `js.losses.huber(delta)` resists
            outliers.
        over: Bounds, as `js.sets.box(lower, upper)`, or any other set. The covariance ignores them.
        frozen: A pytree prefix of booleans, which marks the parameters that stay as they are.
        batched: Whether `model` takes and returns all the rows at once, as a filter, a convolution or a differential
            equation does.
        **options: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`, `progress`, `record_iterates`,
            `sufficient_decrease` and `backtrack`, as in `minimize`.

    Returns:
        A `CurveFit`, with the parameters, their standard errors and confidence limits for the curve.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> fit = js.curve_fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), times, 3 * jnp.exp(-0.5 * times), [1.0, 1.0])
    >>> [round(float(p), 3) for p in fit.params]
    [3.0, 0.5]
    """
    settings, start, function = make_settings(options), as_parameters(start, "start"), as_model(model)
    check_totals(inputs=inputs, targets=targets)
    inputs, of_inputs = curve_inputs(inputs, function, batched := as_flag(batched, "batched"), start)
    count = len(jax.tree.leaves(inputs)[0])
    targets = as_column(targets, "targets", may_be_nan=not is_outermost())
    raise_flaws(rounding_flaws(targets, "targets"))
    targets = per_example(targets, "targets", count, may_be_complex=True)
    targets = targets if jnp.iscomplexobj(targets) else as_floats(targets, "targets")
    sigma = None if sigma is None else as_floats(as_column(sigma, "sigma", may_be_nan=True), "sigma")
    objective, counted, flaws = _objective(function, batched, inputs, targets, sigma, loss)
    if settings.sketch is None and Layout.of(start).size <= _MOST_EXACT_PARAMETERS:
        settings = replace(settings, sketch=Identity())
    objective, proximal = prepare(objective, start, as_proximal(over), settings)
    free, absolute = free_entries(frozen, start), as_flag(absolute_sigma, "absolute_sigma")
    flaws |= of_inputs | _too_few_points(targets, counted, Layout.of(start).size if free is None else free.size)
    raise_flaws(flaws)
    (solution, statistics), report = _fit(settings, objective, start, proximal, free, counted, flaws, absolute=absolute)
    solution = raise_or_warn(solution, report)
    return CurveFit(
        solution.x,
        statistics.standard_errors,
        statistics.covariance,
        solution,
        function,
        statistics.freedom,
        statistics.chi_square,
        statistics.uncertainty,
        batched,
    )


def _too_few_points(targets: Array, counted: Array | None, num_free: int) -> Flaws:
    """The flaw that fewer real numbers are fitted than there are free parameters."""
    numbers = targets.size * (1 + jnp.iscomplexobj(targets))
    is_few = numbers < num_free if counted is None else counted.sum() * (numbers // counted.size) < num_free
    return {f"`targets` has fewer points that count than the {num_free} free parameters in `start`.": is_few}  # type: ignore[dict-item]


def _prediction_over_sigma(model: Function, params: PyTree, inputs: tuple[PyTree, Array]) -> Array:
    return _divided(jnp.asarray(model(params, inputs[0])), inputs[1])


def _divided(values: Array, sigma: Array) -> Array:
    """`values / sigma`, as a product: a complex quotient would square `sigma`, and be NaN for an infinite `sigma`."""
    sigma = sigma.reshape(values.shape) if sigma.size == values.size else sigma
    return values * jnp.expand_dims(1 / sigma, range(sigma.ndim, values.ndim)).astype(values.dtype)


def _whitened_residuals(
    params: PyTree, model: Function, batched: bool, inputs: PyTree, targets: Array, lower: Array
) -> Array:
    """The residuals made independent, given the `lower` Cholesky factor of the targets' covariance."""
    residuals = on_all_examples(model, batched, params, inputs).reshape(targets.shape) - targets
    return jax.scipy.linalg.solve_triangular(lower.astype(residuals.dtype), residuals, lower=True)


def _objective(
    model: Function, batched: bool, inputs: PyTree, targets: Array, sigma: Array | None, loss: Callable[..., Any]
) -> tuple[Objective, Array | None, Flaws]:
    """The objective of a fit, a mask of the residuals that count, and the flaws of `sigma`.

    The objective is the loss of the residuals divided by `sigma`. A residual counts if its `sigma` is finite. The mask
    is None if `sigma` is absent or is a covariance matrix, since every residual then counts.
    """
    if sigma is None:
        return model_loss(loss, model, inputs, targets, batched=batched), None, {}
    count, sigma = len(targets), sigma.astype(jnp.finfo(targets.dtype).dtype)
    if targets.ndim == 1 and sigma.shape == (count, count):
        lower = jnp.linalg.cholesky(sigma)
        deviations = jnp.sqrt(jnp.diag(sigma))
        is_skew = jnp.abs(sigma - sigma.T) > half_the_digits(sigma) * jnp.outer(deviations, deviations)
        flaws = {"`sigma` must be symmetric: pass the whole covariance, not a triangle or a factor.": is_skew.any()}
        flaws["`sigma` must be positive definite."] = ~jnp.isfinite(lower).all()
        flaws |= finite(inputs=inputs, targets=targets)
        return residual_loss(_whitened_residuals, model, batched, inputs, targets, lower, loss=loss), None, flaws
    sigma = per_example(sigma, "sigma", count) if sigma.ndim else jnp.full(count, sigma)
    if sigma.shape not in ((count,), targets.shape):
        raise ValueError(f"`sigma` must have shape ({count},) or {targets.shape}, got {sigma.shape}.")
    counted = sigma < jnp.inf
    raise_flaws(flaws := {"`sigma` must be positive, and finite somewhere.": ~(jnp.all(sigma > 0) & counted.any())})
    scaled = jax.tree_util.Partial(_prediction_over_sigma, model)
    return model_loss(loss, scaled, (inputs, sigma), _divided(targets, sigma), batched=batched), counted, flaws


def _has_influence(quadratic: Quadratic, sketch: Preconditioner) -> Finding:
    """A test for the certificate: the curve depends on every parameter, or else fits the data to rounding.

    Along a parameter with no influence the gradient is zero, which says nothing of whether a better fit exists.
    """
    x = quadratic.point.x
    exact_fit = quadratic.point.value <= clear_of_rounding(x) ** 2 * squared_size(sketch.scale, x)
    return Finding(holds=sketch.scale.all() | exact_fit)


class _Statistics(NamedTuple):
    """The fields of a `CurveFit` that come from the curvature at the answer."""

    standard_errors: PyTree
    covariance: Array
    freedom: Array
    chi_square: Array
    uncertainty: Uncertainty


@solver
def _fit(
    settings: Settings,
    objective: Objective,
    start: PyTree,
    over: Proximal | None,
    free: Selection | None,
    counted: Array | None,
    flaws: Flaws,
    *,
    absolute: bool,
) -> tuple[tuple[Solution, _Statistics], Report]:
    """Solve, and then find the covariance from the curvature at the answer.

    `free` selects the parameters that are not frozen, `counted` is the mask from `_objective`, and `absolute` is the
    user's `absolute_sigma`.
    """
    stated = restated(settings, objective, start, over, free)
    solution, report = solve_smooth(*stated[:4], free, flaws, [_has_influence])
    problem, x = Problem.of(stated.objective, solution.x, None, free)
    rows, null = inverse_root(problem.curvature(problem.images(x)), settings.rescue)
    rows = rows if free is None else jax.vmap(free.place)(rows)  # Frozen parameters get columns of zeros.
    output_unit = jnp.ones_like(x[0])
    if stated.units is not None:
        rows, output_unit = rows * ravel(stated.units.parameters)[None, :], stated.units.output

    (term,) = cast(stated.objective.terms, x.dtype)
    assert isinstance(term, GaussNewton)
    variance, freedom = _noise_variance(*term.loss_derivatives(solution.x), counted, x.size)
    if absolute:
        uncertainty = Uncertainty(rows, null, 1 / output_unit, jnp.full_like(variance, jnp.inf))
    else:
        uncertainty = Uncertainty(rows, null, safe_sqrt(variance), jnp.maximum(freedom, 1.0))
    errors = uncertainty.deviations()
    determined = jnp.where(null[:, None] | (rows == 0), 0.0, uncertainty.noise * rows)
    undetermined = jnp.isinf(errors)[:, None] & jnp.any(rows != 0, axis=0)[None, :]
    covariance = jnp.where(undetermined | undetermined.T, jnp.inf, inner(determined, determined))

    chi_square = variance * output_unit * output_unit
    statistics = _Statistics(
        Layout.of(start).unravel(errors), covariance, freedom.astype(jnp.int32), chi_square, uncertainty
    )
    # The lean method cannot tell which directions are null, so a singular curvature calls for the careful method.
    report = report._replace(needs_rescue=report.needs_rescue | (null.any() & has_answer(solution.status)))
    return (with_stall_advice(stated.in_user_units(solution), _STALL_ADVICE), statistics), report


def _noise_variance(slopes: Array, curvatures: Array, counted: Array | None, num_free: int) -> tuple[Array, Array]:
    """The factor that turns the inverse curvature into the covariance, and the degrees of freedom.

    `slopes` and `curvatures` are the loss's first and second derivatives in each output. For the squared loss the
    factor is the reduced chi-square. In general it is Huber's (Robust Statistics, 1981, section 7.6), in which an
    outlier counts only by its slope, which a robust loss bounds.
    """
    counted = (
        jnp.ones(slopes.shape, bool) if counted is None else jnp.expand_dims(counted, range(counted.ndim, slopes.ndim))
    )
    parts = jnp.stack([jnp.ones_like(slopes), slopes**2, curvatures, jnp.maximum(curvatures, 0.0), curvatures**2])
    sums = jnp.where(counted[None], parts, 0.0).reshape(len(parts), -1).sum(1)
    count, squared_slopes, total_curvature, positive_curvature, squared_curvatures = sums
    small_sample = 1 + num_free / count * (count * squared_curvatures / total_curvature**2 - 1)
    # The Gauss-Newton matrix drops the negative second derivatives of a loss that is not convex, so it is too large by
    # about `positive_curvature / total_curvature`.
    variance = small_sample * squared_slopes / (count - num_free) * count * positive_curvature / total_curvature**2
    return jnp.where((count > num_free) & (total_curvature > 0), variance, jnp.inf), count - num_free
