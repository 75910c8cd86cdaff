"""Look around a point that seems to be a minimum, by values alone, for what no quadratic approximation can see."""

import enum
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
    """This line and the next two move only the variables that have no influence to speak of."""
    EVEN_INWARD = 6
    """It moves every other one of those, since a height of zero would hide where a peak lies."""
    ODD_INWARD = 7


class Surroundings(NamedTuple):
    """What the probes have found."""

    escape: Array
    """The step to the lowest point that is clearly lower, or zeros."""
    is_plateau: Array
    """Whether some variables have run off to where the function has levelled out."""
    fades: Array
    """Whether the value still falls outwards, towards a level that it never reaches."""
    is_unbounded: Array


def probed(problem: Problem, site: Site, survey: Survey, visible: Array) -> Surroundings:
    """The surroundings of `site`. A change in the value counts if it exceeds `visible`."""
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

    def step_to(index: Array) -> Array:
        line, length = jnp.divmod(index, jnp.int32(len(lengths)))
        vector = lax.select_n(line, downhill, flat, -flat, x, -x, idle, -even, even - idle)
        return inside(problem, x + lengths[length] * vector) - x

    def probe(index: Array, rises: Array) -> Array:
        (line, length), step = jnp.divmod(index, jnp.int32(len(lengths))), step_to(index)
        # A function may be slow or undefined far away, so it is tried there only along a line on which it falls.
        is_due = jnp.where(
            length < _NEAR, (line <= _Line.FLAT_REVERSED.value) | (length == _NEAR - 1), rises[index - 1] < -visible
        )
        return rises.at[index].set(
            when(is_due & step.any(), lambda: problem.value_at(x + step) - site.value, rises[index])
        )

    count = len(_Line) * len(lengths)
    rises = lax.fori_loop(jnp.int32(0), jnp.int32(count), probe, jnp.zeros(count, x.dtype)).reshape(len(_Line), -1)
    whole, further, furthest = rises[:, _NEAR - 1 :].T
    falls = (further < whole - visible) & (furthest - further <= (further - whole) / 2) & (whole < -visible)

    # Along an asymptote the value is level on one side, and not on the other.
    is_level = jnp.abs(whole) <= visible
    is_plateau = is_level[_Line.IDLE_OUTWARD] != is_level[_Line.EVEN_INWARD :].all()
    # If nothing has any influence, only a minimum at zero explains that.
    is_at_zero = survey.is_curved & (size**2 < half_the_digits(x))
    is_plateau |= ~((survey.influence > visible).any() | (rises > visible).any() | is_at_zero)
    is_plateau &= site.free(problem).all() | idle.any()
    near = jnp.where(jnp.arange(len(lengths))[None, :] < _NEAR, jnp.nan_to_num(rises, neginf=0.0), 0.0)
    # A fall that levels out on the way to infinity is an asymptote too, and is not followed.
    fades = (
        (whole[_Line.OUTWARD] < -visible)
        & (further[_Line.OUTWARD] <= whole[_Line.OUTWARD])
        & (further == furthest)[_Line.OUTWARD]
    )
    fades &= jnp.any(
        step_to(jnp.int32(_Line.INWARD * len(lengths) - 1)) != step_to(jnp.int32(_Line.INWARD * len(lengths) - 2))
    )
    escape = jnp.where((near.min() < -visible) & ~fades, step_to(near.argmin().astype(jnp.int32)), 0.0)
    return Surroundings(escape, is_plateau, fades, falls.any())
