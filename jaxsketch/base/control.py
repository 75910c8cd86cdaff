"""Branches and loops that stay cheap under `vmap`, and on a device that has to wait for the host at each."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import platform
from jaxsketch.base.trees import select

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """`flag`, or under `vmap`, whether it is set in any lane (any member of the batch).

    The result is not batched, so a `cond` on it stays a real branch and does not run both sides.
    """
    return flag


@in_any_lane.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def _in_this_lane(flag: Array) -> Array:
    """`flag`, given that it is set in some lane of a `vmap`. Outside `vmap` this is True, which the compiler folds."""
    return jnp.array(True)


@_in_this_lane.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, True


def when(flag: Array | bool, compute: Callable[[], T], otherwise: T, *, is_cheap: bool = False) -> T:
    """`compute()` if `flag`, else `otherwise`. Unlike `lax.cond`, it skips the work under `vmap` too.

    If the work `is_cheap`, a device that would wait for the flag does the work anyway.
    """
    if isinstance(flag, bool):
        return compute() if flag else otherwise
    if is_cheap and platform.tuning().is_remote:
        return select(flag, compute(), otherwise)
    return lax.cond(in_any_lane(flag), lambda: select(_in_this_lane(flag), compute(), otherwise), lambda: otherwise)


def repeat(goes_on: Callable[[T], Array], advance: Callable[[T], T], start: T, usual: int, most: bool = False) -> T:
    """`lax.while_loop(goes_on, advance, start)`, for a loop that seldom takes more than the `usual` number of trips.

    A device that would wait for each test takes that many trips between two, and drops the results of needless ones.
    If that number is also the `most`, the device makes no test.
    """
    if not platform.tuning().is_remote:
        return lax.while_loop(goes_on, advance, start)

    @jax.jit  # It is traced once for both uses.
    def trips(carry: T) -> T:
        return lax.fori_loop(0, usual, lambda _, last: select(goes_on(last), advance(last), last), carry)

    return trips(start) if most else lax.while_loop(goes_on, trips, trips(start))
