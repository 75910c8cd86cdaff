"""The result of `curve_fit`: its predictions, its confidence limits and its printed report."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import (
    Layout,
    PyTree,
    abstract,
    cast,
    divide,
    inner,
    is_traced,
    ravel,
    real_parts,
    record,
    safe_sqrt,
    static,
)
from jaxsketch.inputs import as_scalar
from jaxsketch.objectives.models import on_all_examples
from jaxsketch.problems.covariance import is_undetermined
from jaxsketch.problems.curve_inputs import curve_inputs
from jaxsketch.problems.student import two_sided_quantile
from jaxsketch.solvers.common.solution import Solution, Status
from jaxsketch.tracing import Function, is_reverse_only, model_precision, with_finite_slopes

_MOST_PARAMETERS_SHOWN = 40  # The most parameters that a printed `CurveFit` lists.


class Uncertainty(NamedTuple):
    """The covariance as a square root, whose entries stay in range where the covariance's own would not."""

    rows: Array
    """The covariance is `noise²` times the Gram matrix of the rows that are not `null`."""
    null: Array
    """Which rows stand for directions that the data does not determine."""
    noise: Array
    """The standard deviation of the residuals, in the units that `rows` assumes."""
    freedom: Array
    """The degrees of freedom with which `noise` was estimated, or infinity if it was given."""

    def deviations(self, slopes: Array | None = None) -> Array:
        """The standard error of each parameter, or of each function whose gradient is a row of `slopes`."""
        parts = self.rows if slopes is None else inner(self.rows.T, slopes.T)
        # Dividing each column by its largest entry keeps the squares from overflowing or underflowing.
        largest = lax.stop_gradient(jnp.abs(parts).max(0))
        parts = divide(parts, largest[None, :])
        errors = self.noise * largest * safe_sqrt(jnp.sum(parts**2, axis=0, where=~self.null[:, None]))
        return jnp.where(largest == 0, 0.0, jnp.where(is_undetermined(parts, self.null), jnp.inf, errors))


@record
class CurveFit:
    """A fitted curve, and a pytree. Printing it gives a report.

    Attributes:
        params: The fitted parameters, shaped like the start.
        standard_errors: Shaped like `params`: zero for a frozen parameter, and infinite for a parameter that the data
            does not determine.
        covariance: The covariance of the flattened `params`.
        solution: The solver's `Solution`.
        degrees_of_freedom: The count of real numbers fitted, less the count of free parameters.
        reduced_chi_square: The sum of the squared residuals, each over its `sigma`, divided by the degrees of freedom.
            With a robust loss it is an estimate of that quantity which outliers do not inflate.
    """

    params: PyTree
    standard_errors: PyTree
    covariance: Array
    solution: Solution
    _model: Function
    degrees_of_freedom: Any = None
    reduced_chi_square: Any = None
    _uncertainty: Any = None
    _batched: bool = static(default=False)

    @property
    def converged(self) -> Array:
        """Whether the solve converged."""
        return self.solution.converged

    def predict(self, inputs: Any) -> Array:
        """Evaluate the fitted curve.

        Args:
            inputs: One row for each point, in the form that was fitted.

        Returns:
            The model's output for each row.
        """
        inputs = self._checked_inputs(inputs, "predict")
        with model_precision():
            return on_all_examples(self._model, self._batched, jax.tree.map(jnp.asarray, self.params), inputs)

    def interval(self, inputs: Any, level: Any = 0.95) -> tuple[Array, Array]:
        """Confidence limits for the curve at each point, by the delta method.

        The limits use Student's t, or the normal law if the fit had `absolute_sigma`. They do not include the noise of
        a new observation. For a complex curve, the real and the imaginary part each get their own limits.

        Args:
            inputs: One row for each point, in the form that was fitted.
            level: The chance that the true curve lies between the limits at one point.

        Returns:
            The lower and the upper limits, each shaped like `predict(inputs)`.
        """
        level = as_scalar(level, "level", self.covariance.dtype)
        if not is_traced(level) and not 0 < float(level) < 1:
            raise ValueError(f"`level` must be between 0 and 1, got {level}.")
        layout, inputs = Layout.of(self.params), self._checked_inputs(inputs, "interval")

        model = self._model.traced(abstract(self.params), abstract(inputs, skip=not self._batched))

        def real_output(vector: Array, inputs: PyTree) -> tuple[Array, Array]:
            output = with_finite_slopes(lambda: jnp.asarray(model(layout.unravel(vector), inputs)))
            return real_parts(output), output

        # In reverse, a batched model takes a pass over all the points for each one.
        jacobian = (jax.jacfwd if self._batched and not is_reverse_only(model) else jax.jacrev)(
            real_output, has_aux=True
        )
        with jax.default_matmul_precision("highest"):
            slopes, curve = on_all_examples(jacobian, self._batched, ravel(self.params), inputs)
            errors = self._uncertainty.deviations(slopes.reshape(-1, layout.size)).reshape(slopes.shape[:-1])
        half_width = (_quantile(level, self._uncertainty.freedom) * errors).astype(curve.real.dtype)
        half_width = lax.complex(half_width[..., 0], half_width[..., 1]) if jnp.iscomplexobj(curve) else half_width
        return curve - half_width, curve + half_width

    def _checked_inputs(self, inputs: Any, method: str) -> PyTree:
        """`inputs` as arrays in the fit's dtype. A batch of fits is refused, with advice that names `method`."""
        if self.solution.status.ndim:
            raise ValueError(
                f"This is a batch of fits. Map over it: `jax.vmap(lambda fit: fit.{method}(inputs))(fits)`."
            )
        return cast(curve_inputs(inputs, self._model, self._batched, self.params)[0], self.covariance.dtype)

    def __repr__(self) -> str:
        status = self.solution.status
        if is_traced(self) or not hasattr(status, "tolist") or status.ndim or self._uncertainty is None:
            return f"CurveFit(params={self.params}, standard_errors={self.standard_errors}, solution={self.solution})"
        names = _parameter_names(self.params)
        values, errors = (ravel(tree).tolist() for tree in (self.params, self.standard_errors))
        rows = list(zip(names, values, errors, strict=True))[:_MOST_PARAMETERS_SHOWN]
        width = max(map(len, names))
        lines = [f"  {name:{width}}  {value:12.6g} ± {error:.3g}" for name, value, error in rows]
        lines += [f"  and {len(names) - len(rows)} more"] * (len(names) > len(rows))
        quality = f"{self.degrees_of_freedom} degrees of freedom, reduced chi-square {self.reduced_chi_square:.4g}"
        return "\n".join(
            [f"CurveFit: {Status(int(status)).name} after {self.solution.num_steps} steps", *lines, f"  {quality}"]
        )


_quantile = jax.jit(lambda level, freedom: two_sided_quantile(*lax.stop_gradient((level, freedom))))


def _parameter_names(params: PyTree) -> list[str]:
    """A name for each entry of the flattened `params`, such as `rate`, `peak.width` or `p[2]`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(params):
        keys = (
            f"[{key.idx}]" if hasattr(key, "idx") else f".{jax.tree_util.keystr((key,), simple=True)}" for key in path
        )
        name = "".join(keys)
        name = name[1:] if name.startswith(".") else f"p{name}"
        names += [
            name + (str(list(index)) if index else "") for index in itertools.product(*map(range, jnp.shape(leaf)))
        ]
    return names
