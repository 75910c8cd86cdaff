"""What the lean and the careful primal-dual method both end with."""

from typing import NamedTuple

from jax import Array

from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.primal_dual.cone import Iterate, Units

IMPROVEMENT = 0.9
"""An error has to fall to this share to count as progress."""


class Outcome(NamedTuple):
    iterate: Iterate
    """The best one."""
    units: Units
    """Those that the method worked in."""
    verdict: Verdict
    stalled: Array
    """Whether more steps would not help."""
    steps: Array
    log: Log
