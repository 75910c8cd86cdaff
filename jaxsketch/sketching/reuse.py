"""For how long a sketch is worth keeping while the curvature drifts."""

import math
from typing import NamedTuple

from jaxsketch.linalg import Curvature
from jaxsketch.sketches.schedule import Growing
from jaxsketch.sketching.costs import contraction, draw_cost, step_cost
from jaxsketch.sketching.plan import Plan

# An exact factor that costs less than this many steps is never reused: a fresh one is cheap, and converges faster.
_FEWEST_STEPS = 2
# The logarithm of the factor by which the gap typically has yet to fall. A larger value makes a new sketch pay sooner.
_REMAINING_PROGRESS = 10
# The range of the logarithm of `Reuse.staleness`. A higher limit saves sketches, and makes convergence slower to
# confirm.
_LEAST_STALE, _MOST_STALE = 5.0, 14.0


class Reuse(NamedTuple):
    """The limits past which a new sketch saves more steps than it costs."""

    contraction: float
    """The fraction of the gap that one step with the old sketch may leave."""
    staleness: float
    """The factor by which the old sketch may overstate the curvature."""


def reuse_limits(curvature: Curvature, plan: Plan) -> Reuse | None:
    """The limits for reusing a sketch, or None if its factor is not worth keeping or its drift cannot be measured."""
    if any(isinstance(sketch, Growing) for sketch in plan.sketches) or not (
        curvature.roots and curvature.has_strengths
    ):
        return None
    root, sketch = max(zip(curvature.roots, plan.sketches, strict=True), key=lambda pair: step_cost(pair[0]))
    size = sketch.rows if sketch else None
    steps = draw_cost(root, size) / step_cost(root)  # What a new sketch costs, counted in steps.
    progress = -math.log(contraction(root, size))  # The fall in the gap's logarithm at each step with a new sketch.
    if sketch is None and steps < _FEWEST_STEPS:
        return None
    staleness = min(max((steps - _FEWEST_STEPS) * progress, _LEAST_STALE), _MOST_STALE)
    return Reuse(math.exp(-1 / (1 / progress + steps / _REMAINING_PROGRESS)), math.exp(staleness))
