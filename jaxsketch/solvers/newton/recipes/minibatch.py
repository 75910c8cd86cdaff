"""For noisy data in changing batches: one cheap step for each, which never goes to that batch's own minimum."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, ravel, select, when
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.cheap_steps import (
    STEPS_PER_SKETCH,
    Descent,
    Observation,
    Temper,
    informed,
    observed,
    stepped,
)
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step
from jaxsketch.solvers.state import step_key

_TEMPER = Temper(momentum=0.9, floor=0.01, output_change=0.2, layer_change=0.2, warm_up=12)
# The step is divided by `(1 + steps / _SETTLING) ** _SETTLING_POWER`. A power of 1/2 suits a loss that is far from
# its least, and one of 1 suits pure noise.
_SETTLING, _SETTLING_POWER = 4, 0.6
_JUMP = 4  # A loss further above its running mean turns back the count of steps, since the data may have changed.
_NEW_SCALE = 1e3  # A curvature that differs by this factor from its running mean is taken for a new objective's.


@dataclass(frozen=True, kw_only=True)
class Minibatch(Recipe):
    """The step makes no search, which would favour a batch's own noise, and no claim, since a batch can prove none."""

    sketch: Embedding

    name, moves_images = "minibatch", False

    @property
    def method(self) -> Method:
        name, rows = (None, None) if isinstance(self.sketch, Identity) else (self.sketch.name, self.sketch.rows)
        return Method(self.name, name, rows, self.reason)

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point, tiling, x = carry.point(problem), problem.tiling, carry.x
        stored = Descent(*(getattr(state, name) for name in Descent._fields))

        def sketch() -> Descent:
            observation = observed(problem, x, tiling.join(stored.step), self.sketch, step_key(state))
            # With no root, an observation is too noisy to show a change.
            has_root = any(term.has_root for term in problem.objective.terms)
            return informed(_recalled(stored, observation) if has_root else stored, observation, x, tiling)

        descent = when(stored.age % STEPS_PER_SKETCH == 0, sketch, stored)
        damping = (1 + descent.age.astype(x.dtype) / _SETTLING) ** _SETTLING_POWER
        descent = stepped(descent, tiling.split(x), tiling.split(point.gradient), _TEMPER, 1 / damping)
        moves = may_move & jnp.isfinite(point.value + point.gradient @ (vector := tiling.join(descent.step)))
        return self.unproven_step(point, vector, point.value, moves, damping)._replace(remembered=descent._asdict())


def _recalled(stored: Descent, observation: Observation) -> Descent:
    """What of `stored` holds for this batch. One outlier lengthens the steps a little, and a lasting rise fully."""
    kept = jnp.minimum(divide(_JUMP * stored.loss, observation.loss, 1.0), 1.0) ** 2
    sketches = (kept * (stored.age // STEPS_PER_SKETCH).astype(kept.dtype)).astype(stored.age.dtype)
    ratio = divide(jnp.sum(observation.rows**2) + observation.penalty.sum(), ravel(stored.diagonal).sum())
    continues = (sketches > 0) & (ratio > 1 / _NEW_SCALE) & (ratio < _NEW_SCALE)
    return select(continues, stored._replace(age=STEPS_PER_SKETCH * sketches), Descent.blank(stored.step))
