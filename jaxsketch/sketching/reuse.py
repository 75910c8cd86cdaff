"""For how long a sketch is worth keeping while the curvature drifts."""

import math
from typing import NamedTuple

from jaxsketch.linalg import Curvature
from jaxsketch.sketches.schedule import Growing
from jaxsketch.sketching.costs import contraction, draw_cost, step_cost
from jaxsketch.sketching.plan import Plan

_FEWEST_STEPS = 2  # An exact factor that costs fewer steps than this converges faster fresh, for nothing.
_REMAINING = 10  # The logarithm of the factor by which the gap typically has yet to fall.
_LEAST_STALE, _MOST_STALE = 5.0, 14.0  # Logarithms of staleness. Each unit more makes confirming convergence slower.


class Reuse(NamedTuple):
    """The limits past which a new sketch saves more steps than it costs."""

    contraction: float
    """Of the gap, in one step."""
    staleness: float
    """The factor by which the old sketch may overstate the curvature."""


def reuse_limits(curvature: Curvature, plan: Plan) -> Reuse | None:
    """None if a factor is not worth keeping, or its drift cannot be measured."""
    unsuitable = isinstance(plan.policy.sketch, Growing) or (plan.rough and plan.policy.constrained)
    if unsuitable or not curvature.roots or curvature.strengths() is None:
        return None
    root, sketch = max(zip(curvature.roots, plan.sketches, strict=True), key=lambda pair: step_cost(pair[0]))
    size = sketch.rows if sketch else None
    steps, progress = draw_cost(root, size) / step_cost(root), -math.log(contraction(root, size))
    if sketch is None and steps < _FEWEST_STEPS:
        return None
    staleness = min(max((steps - _FEWEST_STEPS) * progress, _LEAST_STALE), _MOST_STALE)
    return Reuse(math.exp(-1 / (1 / progress + steps / _REMAINING)), math.exp(staleness))
