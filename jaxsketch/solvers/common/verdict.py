"""What a certificate has proved of an answer, and the one function that turns it into a status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.solution import Status


class Finding(NamedTuple):
    """The result of one further test of an answer, which can add to its gap and refuse it, and never grant it."""

    gap: Array | float = 0.0
    """An error that the other tests cannot see. The reported gap is at least this, and a given `tol` must cover it."""
    holds: Array | bool = True


class Verdict(NamedTuple):
    """Only a certificate makes one."""

    gap: Array
    finite: Array
    optimal: Array
    infeasible: Array | bool = False
    unbounded: Array | bool = False

    @classmethod
    def unproven(cls, like: Array) -> "Verdict":
        no = jnp.array(False)
        return cls(jnp.array(jnp.inf, like.dtype), ~no, no, no, no)

    def subject_to(self, finding: Finding, tol: Any) -> "Verdict":
        covered = True if tol is None else finding.gap <= jnp.asarray(tol, self.gap.dtype)
        return self._replace(gap=jnp.fmax(self.gap, finding.gap), optimal=self.optimal & finding.holds & covered)

    def status(self, invalid: Array, more_steps_would_help: Array) -> Array:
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
    """Whether the solve ended at its best try at a minimizer, which can be differentiated."""
    return status <= int(Status.STALLED)


def has_failed(status: Array) -> Array:
    return status != int(Status.CONVERGED)


def has_stalled(status: Array) -> Array:
    return status == int(Status.STALLED)
