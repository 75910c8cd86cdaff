"""Look around a point that seems to be a minimum, by values alone, for what no quadratic approximation can see."""

import enum
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, half_the_digits, when
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site, inside
from jaxsketch.solvers.newton.recipes.quasi_newton.survey import Survey

_NEAR, _RATIO = 7, 16.0  # A line is tried at this many lengths up to the size of `x`, each this many times the last.


class _Line(enum.IntEnum):
    """The lines from the point. Only the first three are tried at the shorter lengths."""

    DOWNHILL = 0
    FLAT = 1
    FLAT_REVERSED = 2
    OUTWARD = 3
    INWARD = 4
    IDLE_OUTWARD = 5
    """This line and the next three move only the variables that have no influence to speak of."""
    IDLE_INWARD = 6
    EVEN_INWARD = 7
    """It moves every other one of those, since a height of zero would hide where a peak lies."""
    ODD_INWARD = 8


class Surroundings(NamedTuple):
    """What the probes have found."""

    step: Array
    """The step to the lowest point nearby."""
    is_lower: Array
    """Whether that point is clearly lower, and worth going to."""
    is_plateau: Array
    """Whether some variables have run off to where the function has levelled out."""
    fades: Array
    """Whether the value still falls outwards, towards a level that it never reaches."""
    is_unbounded: Array


def probed(problem: Problem, site: Site, survey: Survey, visible: Array, is_lost: Array) -> Surroundings:
    """The surroundings of `site`. A change in the value counts if it exceeds `visible`.

    If the value `is_lost` to underflow, the origin counts as lower unless it is higher. Steps towards a minimum of zero
    there never meet a relative tolerance, since it shrinks with them.
    """
    x, size = site.x, jnp.abs(site.x).max()
    idle = jnp.where(site.free(problem) & ~(survey.influence > visible), x, 0.0)
    even = jnp.where(jnp.cumsum(idle != 0, dtype=jnp.int32) % 2 == 0, idle, 0.0)
    downhill, flat = (
        jnp.where(size > 0, size, 1.0) * divide(vector, jnp.abs(vector).max())
        for vector in (jnp.where(site.free(problem), -site.gradient, 0.0), jnp.nan_to_num(survey.flat))
    )
    # Negative curvature has a length of its own: that over which it would remove the whole value.
    own = jnp.sqrt(site.magnitude + survey.influence.sum()) * survey.flat
    flat = jnp.where(jnp.abs(own).max() > jnp.abs(flat).max(), own, flat)
    far = 1 / half_the_digits(x)
    lengths = jnp.array([*(_RATIO**power for power in range(1 - _NEAR, 1)), far, far**2], x.dtype)

    lines = jnp.stack([downhill, flat, -flat, x, -x, idle, -idle, -even, even - idle])

    def step_to(index: Array) -> Array:
        line, length = lax.div(index, jnp.int32(len(lengths))), lax.rem(index, jnp.int32(len(lengths)))
        return inside(problem, x + lengths.at[length].get(mode="clip") * lines.at[line].get(mode="clip")) - x

    def probe(last: Array, task: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, is_near, is_far = task
        # A function may be slow or undefined far away, so it is tried there only along a line on which it falls.
        is_due = (is_near | (is_far & (last < -visible))) & (step := step_to(index)).any()
        return 2 * (when(is_due, lambda: problem.value_at(x + step) - site.value, jnp.zeros_like(last)),)

    places = list(itertools.product(_Line, range(len(lengths))))
    is_near = jnp.array(
        [(0 if line <= _Line.FLAT_REVERSED else _NEAR - 1) <= length < _NEAR for line, length in places]
    )
    tasks = jnp.arange(len(places), dtype=jnp.int32), is_near, jnp.array([length >= _NEAR for _, length in places])
    rises = lax.scan(probe, jnp.zeros_like(visible), tasks)[1]
    near = jnp.where(is_near & jnp.isfinite(rises), rises, 0.0)
    whole, further, furthest = rises.reshape(len(_Line), -1)[:, _NEAR - 1 :].T
    falls = (further < whole - visible) & (furthest - further <= (further - whole) / 2) & (whole < -visible)

    # Along an asymptote the value is level on one side, and not on the other.
    is_level = jnp.abs(whole) <= visible
    is_plateau = is_level[_Line.IDLE_OUTWARD] != is_level[_Line.IDLE_INWARD :].all()
    # If nothing has any influence, a minimum must be at zero, or so flat that only values show it.
    is_at_zero = survey.is_curved & (jnp.max(idle**2) < half_the_digits(x))
    is_enclosed = ~is_level[_Line.IDLE_OUTWARD] | ~(is_level[_Line.FLAT] | is_level[_Line.FLAT_REVERSED])
    influence = jnp.where(site.free(problem), survey.influence, jnp.abs(site.gradient * x))
    is_plateau |= ~((influence > visible).any() | is_at_zero | is_enclosed)
    is_plateau &= site.free(problem).all() | idle.any()
    # A fall that levels out on the way to infinity is an asymptote too, and is not followed.
    fades = ((whole < -visible) & (further <= whole) & (further == furthest))[_Line.OUTWARD]
    fades &= jnp.any(inside(problem, far * x) != inside(problem, far**2 * x))
    is_lower = (near.min() < -visible) & ~fades
    vanishes, origin = is_lost & (whole[_Line.INWARD] <= 0) & x.any(), places.index((_Line.INWARD, _NEAR - 1))
    step = step_to(jnp.where(vanishes, origin, near.argmin().astype(jnp.int32)))
    return Surroundings(step, is_lower | vanishes, is_plateau, fades, falls.any())
