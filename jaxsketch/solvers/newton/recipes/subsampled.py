"""Very tall problems: solve on a subsample of the rows first, and go on with that subsample's Hessian.

The minimizer of `m` rows is within a relative gap of about `d / m` of the whole table's, and each step with their
Hessian cuts the gap by that factor again. So a few passes over the data replace all of its Hessians.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import when
from jaxsketch.linalg import Curvature, Dense, by_cholesky
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.subsample import subsample_of
from jaxsketch.sketching.costs import subsample_stride
from jaxsketch.sketching.plan import make_plan
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.damping import NEGLIGIBLE_REWEIGHTING
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Carry
from jaxsketch.solvers.newton.recipes.conjugate import Conjugate, Memory
from jaxsketch.solvers.newton.records import Quadratic
from jaxsketch.solvers.state import NewtonSketchState

_MOST_STEPS = 15  # Steps on the subsample. A fit that needs more is running off where the subsample lacks rows.
# The subsample's noise is the relative gap, about `d / m`, between its minimizer and the whole table's.
_LAST_STEP = 10.0  # From a gap of this many times the noise, one more step on the subsample is enough.
_NOISE_MARGIN = 30.0  # The subsample has to gain this many times its noise to overrule a start that the user chose.
_SLOW = 0.05  # A step that leaves this fraction of the gap shows that the subsample misses some curvature.


def strides(problem: Problem, width: int, tol: Any) -> tuple[int | None, ...]:
    """For each term, the rows that one row of its subsample stands for; or None if a subsample does not suit it."""

    def stride(term: Any, exact: bool) -> int | None:
        is_local = isinstance(term, LinearLoss) and isinstance(term.matrix, Dense) and term.matrix.shards is None
        if not is_local or exact:
            return None
        is_quadratic = isinstance(term.examples.loss, Squared)
        if is_quadratic and tol is None:  # To the default tolerance, one exact Hessian is always faster.
            return None
        return subsample_stride(term.matrix.shape[0], width, is_quadratic)

    return tuple(map(stride, problem.objective.terms, problem.objective.exact))


class _Start(NamedTuple):
    """The subsample, while its Hessian may serve the steps."""

    objective: Objective
    strengths: Any
    """The weights of the subsample's rows when its Hessian was formed."""
    serves: Array


class _Run(NamedTuple):
    state: NewtonSketchState
    carry: Carry
    gain: Array
    """By how much the steps so far have lowered the subsample's value."""
    magnitude: Array
    done: Array


@dataclass(frozen=True)
class Subsampled(Conjugate):
    """Conjugate steps with the subsample's Hessian; or if that is singular or the steps are slow, with sketches."""

    strides: tuple[int | None, ...] = ()
    rows: int = 0
    """The rows of the subsample."""

    @property
    def method(self) -> Method:
        return Method(self.name, "subsample", self.rows, self.reason)

    def init(self, problem: Problem, x: Array, state: Any) -> Carry:
        terms, distortion = list(problem.objective.terms), jnp.ones_like(x[0])
        for index, stride in enumerate(self.strides):
            if stride is not None:
                outputs, key = problem.layout.shapes[0][1:], jax.random.fold_in(self.settings.key, index)
                terms[index], growth = subsample_of(terms[index], outputs, stride, key)  # type: ignore[arg-type]
                distortion = jnp.maximum(distortion, growth)
        subsample = replace(problem, objective=replace(problem.objective, terms=tuple(terms)))
        carry = super().init(problem, x := self._improved_start(subsample, x, state), state)

        curvature = _curvature(subsample, x)
        condensed, blank = curvature.condensed(), carry.sketch
        factor = replace(blank.factor, **vars(by_cholesky(condensed.to_matrix(), x.dtype, x.dtype)))
        sketch = replace(
            blank, factor=factor, scale=factor.scale, distortion=distortion, curvature=blank.curvature and condensed
        )
        start = _Start(subsample.objective, curvature.strengths(), factor.accurate)
        return carry._replace(sketch=sketch, memory=carry.memory._replace(distortion=distortion, start=start))

    def renewed(self, quadratic: Quadratic, state: Any, carry: Carry) -> tuple[Preconditioner, Array | bool, Memory]:
        def by_sketches() -> tuple[Preconditioner, Array, Memory]:
            sketch, fresh, memory = Conjugate.renewed(self, _recomputed(quadratic), state, carry)
            return sketch, jnp.asarray(fresh), memory._replace(start=None)

        start = carry.memory.start
        serves, kept = start.serves & ~(carry.progress.contraction > _SLOW), carry.memory._replace(start=None)
        sketch, fresh, memory = when(~serves, by_sketches, (carry.sketch, jnp.array(False), kept))
        return sketch, fresh, memory._replace(start=start._replace(serves=serves))

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        start, sketch = carry.memory.start, carry.sketch
        subsample = _curvature(replace(quadratic.problem, objective=start.objective), quadratic.point.x)

        def by_sketches() -> tuple[Array, Array]:
            aged, _, after = Conjugate.evidence(self, _recomputed(quadratic), carry)
            return aged.distortion, after.memory.expired

        aged = sketch.aged(replace(sketch, strengths=start.strengths).staleness(subsample))
        distortion, expired = when(~start.serves, by_sketches, (aged.distortion, carry.memory.expired))
        carry = carry._replace(memory=carry.memory._replace(expired=expired))
        return replace(sketch, distortion=distortion), self.plan.is_exact, carry

    def _improved_start(self, subsample: Problem, x: Array, state: NewtonSketchState) -> Array:
        """The subsample's minimizer, to within the subsample's own noise; or `x`, if that may be the better start."""
        # A pull towards `x` that is worth one row holds back any direction for which the subsample has too few rows.
        curvature, noise = _curvature(subsample, x), x.size / self.rows
        pull = Ridge(subsample.layout.unravel(curvature.full_diagonal() / self.rows), x)
        problem = replace(subsample, objective=subsample.objective + Objective.of(pull))
        plan = make_plan(curvature, None, solves=1, over_a_set=problem.proximal is not None)
        recipe = Conjugate(replace(self.settings, rescue=False, tol=None), plan, self.reason)

        def advance(run: _Run) -> _Run:
            state, carry, step = recipe.advance(problem, run.state, run.carry, ~run.done)
            gain = run.gain + jnp.where(step.moved, step.point.value - step.move.value, 0.0)
            is_near = step.direction.gap <= _LAST_STEP * noise * jnp.minimum(step.point.magnitude, gain)
            done = is_near | ~(state.step_size > 0) | (state.count >= _MOST_STEPS)
            return _Run(state, carry, gain, step.point.magnitude, done)

        zero = jnp.zeros_like(x[0])
        end = lax.while_loop(
            lambda run: ~run.done, advance, _Run(state, recipe.init(problem, x, state), zero, zero, jnp.array(False))
        )
        is_cold = jnp.count_nonzero(x) <= 1  # An intercept may be set.
        is_better = is_cold | (end.gain > _NOISE_MARGIN * noise * end.magnitude)
        return jnp.where(is_better & jnp.isfinite(end.carry.x).all(), end.carry.x, x)


def _curvature(subsample: Problem, x: Array) -> Curvature:
    return subsample.reweighted(jnp.array(NEGLIGIBLE_REWEIGHTING / 2, x.dtype)).curvature(subsample.images(x))


def _recomputed(quadratic: Quadratic) -> Quadratic:
    """`quadratic` with its curvature traced again, so that only the branch that needs all the weights computes them."""
    return quadratic._replace(curvature=quadratic.problem.curvature(quadratic.point.images))
