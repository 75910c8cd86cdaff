"""Very tall problems: solve on a subsample of the rows first, and go on with that subsample's Hessian.

The minimizer of `m` rows is within a relative gap of about `d / m` of the whole table's, and each step with their
Hessian cuts the gap by that factor again. So a few passes over the data replace all of its Hessians.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import select, when
from jaxsketch.linalg import Curvature, Dense, by_cholesky
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.subsample import subsample_of
from jaxsketch.sketching.costs import subsample_stride
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.damping import NEGLIGIBLE_REWEIGHTING
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.records import Progress, Quadratic
from jaxsketch.solvers.newton.sketcher import Preconditioner, Sketcher, staleness_since
from jaxsketch.solvers.newton.step import Carry, newton_step
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_MOST_STEPS = 15  # Steps on the subsample. A fit that needs more is running off where the subsample lacks rows.
# The subsample's noise is the relative gap, about `d / m`, between its minimizer and the whole table's.
_LAST_STEP = 10.0  # From a gap of this many times the noise, one more step on the subsample is enough.
_NOISE_MARGIN = 30.0  # The subsample has to gain this many times its noise to overrule a start that the user chose.
_SLOW = 0.05  # A step that leaves this fraction of the gap shows that the subsample misses some curvature.


def strides(problem: Problem, x: Array, settings: Settings) -> list[int | None]:
    """For each term, the rows that one row of its subsample stands for; or None if a subsample does not suit it."""
    objective, traits = problem.objective, problem.traits
    is_default = settings.accelerate and settings.sketch is None and settings.max_steps != 0

    def stride(term: Any, exact: bool) -> int | None:
        is_local = isinstance(term, LinearLoss) and isinstance(term.matrix, Dense) and term.matrix.shards is None
        if not (is_local and is_default) or exact:
            return None
        is_quadratic = isinstance(term.examples.loss, Squared)
        if is_quadratic and settings.tol is None:  # To the default tolerance, one exact Hessian is always faster.
            return None
        return subsample_stride(term.matrix.shape[0], x.size, is_quadratic)

    def has_weighted_rows() -> bool:
        """Whether the Hessian depends on `x` only through its rows' weights, whose changes a certificate can bound."""
        return jax.eval_shape(lambda: problem.curvature(problem.images(x)).strengths()) is not None

    found = list(map(stride, objective.terms, objective.exact))
    suits = any(found) and traits.convex and not traits.damped and problem.subspace is None and has_weighted_rows()
    return found if suits else [None] * len(found)


class Subsample(NamedTuple):
    """A problem with a subsample of the rows in place of each tall table."""

    problem: Problem
    rows: int
    distortion: Array
    """A bound on the factor by which its Hessian overstates the whole problem's."""

    @classmethod
    def of(cls, problem: Problem, x: Array, settings: Settings) -> "Subsample | None":
        terms, rows, distortion = list(problem.objective.terms), 0, jnp.ones_like(x[0])
        for index, stride in enumerate(strides(problem, x, settings)):
            if stride is not None:
                outputs, key = problem.layout.shapes[0][1:], jax.random.fold_in(settings.key, index)
                subsample, factor = subsample_of(terms[index], outputs, stride, key)  # type: ignore[arg-type]
                terms[index], rows, distortion = (
                    subsample,
                    rows + subsample.matrix.shape[0],
                    jnp.maximum(distortion, factor),
                )
        objective = replace(problem.objective, terms=tuple(terms))
        return cls(replace(problem, objective=objective), rows, distortion) if rows else None

    def curvature(self, x: Array) -> Curvature:
        trace = jnp.array(NEGLIGIBLE_REWEIGHTING / 2, x.dtype)
        return self.problem.reweighted(trace).curvature(self.problem.images(x))

    def improved_start(self, x: Array, settings: Settings) -> Array:
        """The subsample's minimizer, to within the subsample's own noise; or `x`, if that may be the better start."""
        # A pull towards `x` that is worth one row holds back any direction for which the subsample has too few rows.
        pull = self.problem.layout.unravel(self.curvature(x).full_diagonal() / self.rows)
        problem = replace(self.problem, objective=self.problem.objective + Objective.of(Ridge(pull, x)))
        method = choose_method(problem, x, replace(settings, rescue=False, tol=None), Goal.ANSWER)
        noise = x.size / self.rows

        def advance(run: _Run) -> _Run:
            state, carry, info = newton_step(method, problem, run.state, run.carry, ~run.done)
            gain = run.gain + jnp.where(info.moved, info.point.value - info.move.value, 0.0)
            is_near = info.direction.gap <= _LAST_STEP * noise * jnp.minimum(info.point.magnitude, gain)
            done = is_near | ~(state.step_size > 0) | (state.count >= _MOST_STEPS)
            return _Run(state, carry, gain, info.point.magnitude, done)

        state, zero = initial_state(settings.key, x.dtype), jnp.zeros_like(x[0])
        start = _Run(state, Carry.at(x, method, problem, state), zero, zero, jnp.array(False))
        end = lax.while_loop(lambda run: ~run.done, advance, start)
        is_cold = jnp.count_nonzero(x) <= 1  # An intercept may be set.
        is_better = is_cold | (end.gain > _NOISE_MARGIN * noise * end.magnitude)
        return jnp.where(is_better & jnp.isfinite(end.carry.x).all(), end.carry.x, x)


class _Run(NamedTuple):
    state: NewtonSketchState
    carry: Carry
    gain: Array
    """By how much the steps so far have lowered the subsample's value."""
    magnitude: Array
    done: Array


class _Kept(NamedTuple):
    """What `Subsampling` keeps between steps."""

    sketch: Preconditioner
    """The factored Hessian of the subsample of rows."""
    strengths: Any
    """The weights of the subsample's rows when its Hessian was formed."""
    serves: Array
    """Whether the subsample's Hessian still makes for fast steps."""
    fallback: Any
    """What the fallback keeps between steps."""


@dataclass(frozen=True)
class Subsampling(Sketcher):
    """Use the subsample's Hessian for every step. If that is singular, or the steps are slow, use the `fallback`."""

    fallback: Sketcher
    subsample: Subsample

    def draw(self, quadratic: Quadratic, state: NewtonSketchState) -> _Kept:
        return _Kept(None, None, jnp.array(True), self.fallback.draw(quadratic, state))  # type: ignore[arg-type]

    def first(self, zeros: _Kept, x: Array) -> _Kept:
        fallback, curvature = self.fallback.first(zeros.fallback, x), self.subsample.curvature(x)
        blank, condensed = self.fallback.last(fallback), curvature.condensed()
        factor = by_cholesky(condensed.to_matrix(), x.dtype, x.dtype)
        sketch = replace(
            blank,
            factor=replace(blank.factor, **vars(factor)),
            scale=factor.scale,
            distortion=self.subsample.distortion,
            curvature=blank.curvature and condensed,
        )
        return _Kept(sketch, curvature.strengths(), factor.accurate, fallback)

    def renew(
        self, quadratic: Quadratic, kept: _Kept, state: NewtonSketchState, progress: Progress
    ) -> tuple[Preconditioner, _Kept]:
        def by_fallback() -> tuple[Preconditioner, Any]:
            sketch, fallback = self.fallback.renew(_recomputed(quadratic), kept.fallback, state, progress)
            return replace(sketch, fresh=jnp.asarray(sketch.fresh)), fallback

        serves = kept.serves & ~(progress.contraction > _SLOW)
        sketch, fallback = when(~serves, by_fallback, (kept.sketch, kept.fallback))
        return sketch, kept._replace(serves=serves, fallback=fallback)

    def at_answer(self, quadratic: Quadratic, kept: _Kept) -> tuple[Preconditioner, _Kept]:
        def by_fallback() -> tuple[Preconditioner, Any]:
            return self.fallback.at_answer(_recomputed(quadratic), kept.fallback)

        staleness = staleness_since(kept.strengths, self.subsample.curvature(quadratic.point.x))
        sketch, fallback = when(~kept.serves, by_fallback, (kept.sketch.aged(staleness), kept.fallback))
        return sketch, kept._replace(fallback=fallback)

    def last(self, kept: _Kept) -> Preconditioner:
        return select(kept.serves, kept.sketch, self.fallback.last(kept.fallback))

    def has_exact_factor(self, kept: _Kept) -> bool:
        return self.fallback.has_exact_factor(kept.fallback)


def _recomputed(quadratic: Quadratic) -> Quadratic:
    """`quadratic` with its curvature traced again, so that only the branch that needs all the weights computes them."""
    return quadratic._replace(curvature=quadratic.problem.curvature(quadratic.point.images))
