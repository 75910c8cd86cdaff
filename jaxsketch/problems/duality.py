"""Report a problem that was solved through its dual."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, half_the_digits
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Solution, Status

_RECOVERY_LOSS = 10  # By how much the recovered point's gap may exceed the dual's before the solve counts as stalled.


def as_primal(dual: Solution, x: Array, value: Array, lower_bound: Array, settings: Settings) -> Solution:
    """The solution for the recovered `x`, whose own gap has to bear out the dual's convergence.

    `dual` minimized the negated dual objective. The history keeps that objective, and its iterates.
    """
    eps = epsilon(x)
    gap = lax.stop_gradient(jnp.abs(value - lower_bound) + eps * jnp.abs(value))
    allowed = _RECOVERY_LOSS * dual.gap + half_the_digits(x) * jnp.abs(value) if settings.tol is None else settings.tol
    status = jnp.where(dual.converged & ~(gap <= allowed), jnp.int32(Status.STALLED), dual.status)
    history = dual.history._replace(value=-dual.history.value)
    return replace(dual, x=x, value=value, gap=gap, status=status, history=history, dual=dual.x)


def dual_settings(settings: Settings) -> Settings:
    """Recovering the primal point adds a little to the gap."""
    return settings if settings.tol is None else replace(settings, tol=settings.tol / 2)
