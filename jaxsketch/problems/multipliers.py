"""The multipliers of a linear or quadratic program."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsketch.inputs import no_entries


class Multipliers(NamedTuple):
    """The multipliers of the constraints of `linprog` or `quadprog`. All but `equality` are non-negative.

    At the optimum, `P x + c + A_ubᵀ inequality + A_eqᵀ equality − lower + upper = 0`.
    """

    inequality: Array
    equality: Array
    lower: Array
    upper: Array


def _flatten(dual: Multipliers) -> tuple[list[tuple[Any, Any]], None]:
    """Flatten `Multipliers` with None in place of each empty array, since Orbax refuses to save an empty array."""
    leaves = (None if getattr(part, "shape", ())[-1:] == (0,) else part for part in dual)
    return list(zip(map(jax.tree_util.GetAttrKey, dual._fields), leaves, strict=True)), None


def _unflatten(_: None, leaves: Any) -> Multipliers:
    empty = no_entries(leaves[-1])
    return Multipliers(*(empty if leaf is None else leaf for leaf in leaves))


jax.tree_util.register_pytree_with_keys(Multipliers, _flatten, _unflatten)
