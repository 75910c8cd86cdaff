"""For a model with few parameters: Levenberg-Marquardt on the exact matrix, with steps that bend with the valley.

The matrix is Gauss-Newton's, which leaves out the model's curvature times the residuals. If those stay large, its
steps converge only linearly, so Newton's own take over once they crawl.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import when
from jaxsketch.linalg import (
    Curvature,
    Factor,
    RankRevealingFactor,
    Root,
    apply_to_rows,
    by_qr,
    by_qr_or_svd,
    factorize,
    matrix_root,
)
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.common.solution import Status
from jaxsketch.solvers.newton.damping import MOST_CHANGE, MOST_RISE, Marquardt, damped_preconditioner, reweighted
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.line_search import longest_model_step, parabolic_search
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step, is_usable
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic
from jaxsketch.solvers.newton.stopping import SLOW_CONTRACTION
from jaxsketch.solvers.state import NewtonSketchState

_AIM = 0.7  # The step size at which the damping is right.
_REACH = 1e3  # `Marquardt.reach`. Any of a curve's few parameters can run off to a plateau, so the guard reaches far.
_TRUSTED_STEP = 0.9  # If the best step is at least this long, the quadratic can be trusted.
_QUICK_FALL = 30  # The factor by which the damping falls then. A smaller one costs an easy fit more steps.
_CRAWL = 1e-4  # Slow steps that gain less than this fraction of the loss are crawling. More would include a valley's.
_SHARP_FALL = 0.01  # A step that leaves less of the gap shows that a slow one before it was only damped.
_LEAST_CURVATURE = 1e-3  # A Newton step does not trust a Hessian below this fraction of Gauss-Newton's curvature.
_MOST_BEND = 0.5  # The most that a geodesic may bend, over the step's length. More shows that its expansion has failed.
_MOST_NOISE = 0.01  # The fraction of the loss that a step taken on trust may add. More lets huge parameters climb.


class ExactMarquardt(Recipe):
    """Damped steps on the whole matrix, along a geodesic. The memory says whether the steps have begun to crawl."""

    name, moves_images = "Levenberg-Marquardt", False

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point, crawls = carry.point(problem), carry.memory
        quadratic = self.quadratic(problem, point, state, carry.progress)
        sketch = self.draw(quadratic, state)
        tolerance = self.tolerance(quadratic, sketch, carry.progress)
        if problem.proximal is None:
            rough = by_sketch(quadratic, sketch, point.gradient)
            fine = self.improved(quadratic, sketch, tolerance, rough, False)
            # Under `vmap`, one lane that only seems to crawl would have every lane form the Hessian.
            is_slow = (carry.progress.contraction > SLOW_CONTRACTION) & (fine.gap > _SHARP_FALL * carry.progress.gap)
            crawls = (crawls | is_slow) & (fine.gap < _CRAWL * point.magnitude)
            may_use_hessian = not (problem.traits.reverse_only or problem.traits.has_scores)
            is_due = may_use_hessian and crawls & may_move
            solved = when(is_due, lambda: self._newton(quadratic, sketch, state), fine.solved)
            direction = self.ray(quadratic, -solved, rough.is_within(tolerance), fine)
        else:
            direction = self.chord(quadratic, sketch, tolerance, carry)
        moves = may_move & is_usable(point, sketch, direction)
        x, move = parabolic_search(
            _geodesic(quadratic, sketch.factor, direction),
            point,
            jnp.where(moves, direction.slope, 0.0),
            noise=jnp.minimum(tolerance.noise, _MOST_NOISE * point.magnitude),
            longest=longest_model_step(problem, direction),
        )
        damping = self._marquardt.adapted(state, self._change(move), point, direction, move)
        return Step(point, sketch, tolerance, direction, moves, x, move, damping=damping, memory=crawls)

    def first_memory(self, x: Array) -> Array:
        return jnp.array(self.settings.training)  # An update has no record of the steps before it, and assumes so.

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        # A robust loss's tails have no curvature of their own to give the damping its units.
        problem, inflated = reweighted(problem, point, progress, first_fraction=1.0)
        curvature = problem.hessian if problem.traits.has_scores else problem.curvature
        return Quadratic(problem, point, curvature(point.images), inflated)

    def draw(self, quadratic: Quadratic, state: Any) -> Preconditioner:
        whole, careful, over_a_set = (
            _semidefinite(quadratic.curvature),
            self.settings.rescue,
            quadratic.problem.proximal,
        )
        # A curve's Jacobian is often too ill-conditioned for its Gram matrix in float32. A model's rows are costly to
        # compute, so either way they or their product are stored before they are read twice.
        by_gram = over_a_set or whole.diagonal.dtype == jnp.float64
        stored = whole.condensed() if by_gram else whole.compressed()
        diagonal = stored.full_diagonal()
        added = self._marquardt.added(whole, diagonal, quadratic.point, state)
        damped = stored.shifted(added)
        factor: Any = (
            factorize(damped, careful=False, dense=True) if by_gram else (by_qr_or_svd if careful else by_qr)(damped)
        )
        if by_gram and careful:
            factor = RankRevealingFactor.of(factor, jnp.zeros(whole.width, bool))
            factor = when(~factor.accurate, lambda: by_qr_or_svd(whole.shifted(added)), factor)
        return damped_preconditioner(self.plan, factor, diagonal, careful, over_a_set and damped)

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        curvature = _semidefinite(quadratic.curvature).compressed()
        factor = by_qr_or_svd(curvature) if self.settings.rescue else by_qr(curvature)
        scale, exact = jnp.sqrt(curvature.full_diagonal()), jnp.ones_like(carry.sketch.distortion)
        sketch = replace(carry.sketch, factor=factor, scale=scale, distortion=exact)
        return sketch, True, carry._replace(sketch=sketch)

    def careful_may_help(self, status: Array, sketch: Preconditioner) -> Array:
        return status != int(Status.CONVERGED)

    @property
    def _marquardt(self) -> Marquardt:
        return Marquardt(guard=1.0, reach=_REACH, online=self.settings.training)

    def _change(self, move: Move) -> Array:
        """The factor by which this move multiplies the damping."""
        assert move.ideal_step is not None
        shortfall = _AIM / move.step_size
        fall = jnp.where(move.ideal_step > _TRUSTED_STEP, jnp.full_like(shortfall, _QUICK_FALL), MOST_CHANGE)
        return jnp.where(shortfall <= 1, 1 / fall, jnp.minimum(jnp.sqrt(shortfall), MOST_RISE))

    def _newton(self, quadratic: Quadratic, sketch: Preconditioner, state: NewtonSketchState) -> Array:
        """The inverse of the damped Hessian times the gradient, with any negative curvature taken as positive."""
        point, rows = quadratic.point, sketch.factor.inverse_root()[0]  # type: ignore[attr-defined]
        added = self._marquardt.added(quadratic.curvature, sketch.scale**2, point, state)
        products = apply_to_rows(jax.linearize(gradient_of(quadratic.problem), point.x)[1], rows)
        whitened = (products + added[None, :] * rows) @ rows.T
        values, vectors = jnp.linalg.eigh(
            jnp.where(jnp.isfinite(whitened).all(), whitened, jnp.eye(len(rows), dtype=rows.dtype))
        )
        return (vectors @ ((rows @ point.gradient) @ vectors / jnp.maximum(jnp.abs(values), _LEAST_CURVATURE))) @ rows


def _semidefinite(curvature: Curvature) -> Curvature:
    """`curvature`, with the Hessians that it holds as products turned into rows, negative eigenvalues as positive."""
    if not curvature.operators:
        return curvature
    hessian = Curvature(jnp.zeros_like(curvature.diagonal), operators=curvature.operators).to_matrix()
    return replace(curvature, roots=(*curvature.roots, Root.of(matrix_root(hessian))), operators=())


def _geodesic(quadratic: Quadratic, factor: Factor, direction: Direction) -> Callable[[Array], tuple[Array, Array]]:
    """The parabola on which the model's outputs move in a straight line (Transtrum and Sethna, 2012), with values."""
    problem, vector, scale = quadratic.problem, direction.vector, factor.scale
    bend = -factor.solve(sum((root.bend(vector) for root in quadratic.curvature.roots), 0 * vector)) / 2
    is_small = jnp.linalg.norm(scale * bend) < _MOST_BEND * jnp.linalg.norm(scale * vector)
    # The bend knows nothing of a set, so it serves only while the step is clear of the boundary.
    usable = is_small & (direction.penalty_change(1.0) == 0)

    def path(step: Array) -> tuple[Array, Array]:
        straight = direction.reach(quadratic.point.x, step)
        bent = straight + step**2 * bend
        x = jnp.where(usable, bent if problem.proximal is None else problem.proximal.nearest(bent), straight)
        return x, problem.value_at(x)

    return path
