"""What the lean and the careful primal-dual method both end with."""

from typing import NamedTuple

from jax import Array

from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.primal_dual.cone import Iterate, Units

PROGRESS_RATIO = 0.9
"""An error has to fall below this fraction of its best value so far to count as progress."""


class Outcome(NamedTuple):
    """The end of a run of primal-dual steps."""

    iterate: Iterate
    """The best iterate found."""
    units: Units
    """The units that the method worked in."""
    verdict: Verdict
    stalled: Array
    """Whether more steps would not help."""
    steps: Array
    log: Log
