"""The options that every solver shares, checked once."""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, is_traced, record, static, warn
from jaxsketch.inputs import as_count, as_flag, as_key, as_scalar
from jaxsketch.sketches.base import Sketch, embedding_of
from jaxsketch.sketches.embedding import Embedding

# The default `max_steps`, with and without `accelerate`. Both are several times what a hard solve takes. Each step
# allowed costs a row of the history.
_TUNED_STEPS, _PLAIN_STEPS = 200, 1000


class Options(TypedDict, total=False):
    """The keywords of `minimize`, as the ready-made problems pass them on."""

    sketch: Sketch | None
    accelerate: bool
    tol: Any
    rescue: bool
    key: Any
    max_steps: int | None
    progress: bool
    record_iterates: bool
    sufficient_decrease: Any
    backtrack: Any


class BarrierOptions(Options, total=False):
    """The keywords of `interior_point`: those of `Options`, and three for the barrier method."""

    barrier_start: Any
    barrier_growth: Any
    record_path: bool


class LayerOptions(BarrierOptions, total=False):
    """The keywords of `linprog`, `quadprog` and `portfolio`: those of `BarrierOptions`, and `smoothing`."""

    smoothing: Any


@record
class Settings:
    """The user's options once checked, and the package's own switches. A static field selects the code."""

    key: Array
    tol: Any = None
    sufficient_decrease: Any = 0.1
    backtrack: Any = 0.5
    barrier_start: Any = None
    barrier_growth: Any = None
    smoothing: Any = None
    damping: Any = None
    """In training, the fixed damping that the user has named."""
    sketch: Embedding | None = static(default=None)
    accelerate: bool = static(default=True)
    rescue: bool = static(default=True)
    """Whether to compile the careful method."""
    lean_failed: bool = static(default=False)
    """Whether to go straight to the careful method, as when a separate run of the lean one has proved nothing."""
    max_steps: int | None = static(default=None)
    progress: bool = static(default=False)
    record_iterates: bool = static(default=False)
    record_path: bool = static(default=False)
    to_rounding: bool = static(default=False)
    """Whether the default tolerance is to go on until only rounding error is left, as a direct method would."""
    solves: int = static(default=1)
    """About how many nearby problems are solved in a row, so that one sketch can serve them all."""
    training: bool = static(default=False)
    """Whether each step may see a new objective, as in an optax loop."""
    minibatch: bool = static(default=False)
    """In training, whether each objective is a noisy batch."""
    direction_only: bool = static(default=False)
    """In training, whether the caller takes only the direction, and makes a search of its own."""

    def step_limit(self, tuned: int = _TUNED_STEPS, plain: int = _PLAIN_STEPS) -> int:
        """`max_steps`, or if the user gave none, `tuned` with `accelerate` and `plain` without."""
        return (tuned if self.accelerate else plain) if self.max_steps is None else self.max_steps

    def warn_of_unused_options(self, *, needs_no_constraints: bool = False) -> None:
        """Warn of barrier options, for a problem that by default takes the primal-dual method or has no constraints."""
        given = [f"`{name}`" for name in ("barrier_start", "barrier_growth") if getattr(self, name) is not None]
        if needs_no_constraints and (given := given + ["`record_path`"] * self.record_path):
            warn(f"Tall data is solved with no barrier, so this call ignores {' and '.join(given)}.")
        elif self.accelerate and given:
            warn(f"This call ignores {' and '.join(given)}. Pass `accelerate=False` too, to run the barrier method.")

    def flaws(self) -> Flaws:
        """The range checks of the numeric options, which `make_settings` cannot make on traced values."""
        numbers = {name: getattr(self, name) for name in _RANGES if getattr(self, name) is not None}
        return {_range_message(name): ~jnp.asarray(_RANGES[name][1](value)) for name, value in numbers.items()}


# For each numeric option, its valid range in words and as a test.
_RANGES: dict[str, tuple[str, Any]] = {
    "tol": ("at least 0", lambda value: value >= 0),
    "sufficient_decrease": ("between 0 and 0.5", lambda value: (value > 0) & (value < 0.5)),
    "backtrack": ("between 0 and 1", lambda value: (value > 0) & (value < 1)),
    "smoothing": ("at least 0", lambda value: value >= 0),
    "barrier_start": ("positive", lambda value: value > 0),
    "barrier_growth": ("above 1", lambda value: value > 1),
}
_FLAGS = ("accelerate", "rescue", "progress", "record_iterates", "record_path")


def _range_message(name: str) -> str:
    return f"`{name}` must be {_RANGES[name][0]}."


def make_settings(options: Any, allowed: type = Options) -> Settings:
    """Check the user's keywords against the `allowed` ones, and convert them. A value of None means the default."""
    for name in options:
        if name not in allowed.__annotations__:
            known = ", ".join(allowed.__annotations__)
            raise TypeError(
                f"Unexpected keyword `{name}`. Besides those in its signature, this function takes: {known}."
            )
    options = {name: value for name, value in options.items() if value is not None}
    if "sketch" in options:
        options["sketch"] = embedding_of(options["sketch"])
    for name, value in options.items():
        if name in _FLAGS:
            options[name] = as_flag(value, name)
        if name in _RANGES:
            number = value if isinstance(value, int | float) else as_scalar(value, name)
            options[name] = number if is_traced(number) else float(number)
            if not is_traced(number) and not _RANGES[name][1](options[name]):
                raise ValueError(_range_message(name))
    if "max_steps" in options:
        options["max_steps"] = as_count(options["max_steps"], "max_steps", least=0)
    return Settings(**{**options, "key": as_key(options.get("key", 0))})
