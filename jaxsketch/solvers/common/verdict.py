"""What a certificate has proved of an answer, and the one function that turns it into a status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.solution import Status


class Finding(NamedTuple):
    """The result of one further test of an answer. A finding can raise the gap or refuse the answer, never grant it."""

    gap: Array | float = 0.0
    """An error that the other tests cannot see. The reported gap is at least this, and a given `tol` must cover it."""
    holds: Array | bool = True
    """Whether the answer has passed the test."""


class Verdict(NamedTuple):
    """What a certificate has proved of an answer."""

    gap: Array
    finite: Array
    """Whether the objective and its derivatives were finite."""
    optimal: Array
    """Whether the answer is proved to be within the tolerance."""
    infeasible: Array | bool = False
    unbounded: Array | bool = False

    @classmethod
    def unproven(cls, like: Array) -> "Verdict":
        """The verdict that claims nothing, with an infinite gap in the dtype of `like`."""
        no = jnp.array(False)
        return cls(jnp.array(jnp.inf, like.dtype), ~no, no, no, no)

    def subject_to(self, finding: Finding, tol: Any) -> "Verdict":
        """The verdict after a further test: still optimal only if the finding holds and any `tol` covers its gap."""
        covered = True if tol is None else finding.gap <= jnp.asarray(tol, self.gap.dtype)
        return self._replace(gap=jnp.fmax(self.gap, finding.gap), optimal=self.optimal & finding.holds & covered)

    def status(self, invalid: Array, more_steps_would_help: Array) -> Array:
        """The `Status` of the first case that holds, or `STALLED` if none does. `invalid` means flawed input."""
        cases = (
            (invalid, Status.INVALID_INPUT),
            (~self.finite, Status.NON_FINITE),
            (self.unbounded, Status.UNBOUNDED),
            (self.optimal, Status.CONVERGED),
            (self.infeasible, Status.INFEASIBLE),
            (more_steps_would_help, Status.MAX_STEPS),
        )
        status = jnp.int32(Status.STALLED)
        for holds, candidate in reversed(cases):
            status = jnp.where(holds, jnp.int32(candidate), status)
        return status


def has_answer(status: Array) -> Array:
    """Whether the status is `CONVERGED`, `MAX_STEPS` or `STALLED`, so that there is a point to differentiate."""
    return status <= int(Status.STALLED)
