"""`upgrade_state`: an optimizer's state from one that an earlier release stored."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxsketch.base import Layout, PyTree, ravel
from jaxsketch.linalg import Tiling
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.solvers.newton.optimizer import newton_sketch
from jaxsketch.solvers.state import MinibatchState, NewtonSketchState


def upgrade_state(saved: Any, params: PyTree, *, frozen: Any = None) -> NewtonSketchState | MinibatchState:
    """Today's optimizer state, from one of this or any earlier format.

    Args:
        saved: The unpickled state, or the dict that Flax's `msgpack_restore` or Orbax gives for it with no target.
        params: The parameters that were stored with it.
        frozen: The optimizer's own `frozen`.

    Returns:
        A state with everything that `saved` holds, from which training goes on.

    >>> params = jnp.zeros(2)
    >>> int(js.upgrade_state(js.newton_sketch().init(params), params).count)
    0
    """
    fields = saved._asdict() if isinstance(saved, NewtonSketchState | MinibatchState) else saved
    if not isinstance(fields, Mapping) or not set(NewtonSketchState._fields[:-1]) <= set(fields):
        raise TypeError("`saved` must be the state of `newton_sketch` or `scale_by_newton_sketch`, or its dict.")
    fields = {name: value for name, value in fields.items() if value is not None}
    blank = newton_sketch(minibatch="momentum" in fields, frozen=frozen).init(params)
    if "momentum" in fields and "bases" not in fields:
        fields = _in_layers(fields, params, Tiling(Layout.of(params), free_entries(frozen, params)))
    return blank._replace(**{name: _like(getattr(blank, name), value) for name, value in fields.items()})


def _in_layers(fields: dict[str, Any], params: PyTree, tiling: Tiling) -> dict[str, Any]:
    """The fields of format 3, which held flat vectors and called the last step its momentum."""
    step, diagonal = jnp.asarray(fields.pop("momentum")), jnp.asarray(fields["diagonal"])
    if step.size != (tiling.free or tiling.layout).size:
        raise ValueError(f"`saved` is for {step.size} free parameters, which `params` and `frozen` do not give.")
    unit = jnp.mean(ravel(params) ** 2)
    return fields | {
        "step": tiling.split(step),
        "diagonal": tiling.split(diagonal),
        "unit": unit,
        "age": fields["count"],
    }


def _like(blank: Any, saved: Any) -> Any:
    """`saved` in the containers and dtypes of `blank`. A serializer may have made a dict of any tuple."""
    if isinstance(blank, dict):
        return {name: _like(part, saved[name]) for name, part in blank.items()}
    if isinstance(blank, tuple):
        names = getattr(blank, "_fields", map(str, range(len(blank))))
        parts = tuple(map(_like, blank, [saved[name] for name in names] if isinstance(saved, Mapping) else saved))
        return type(blank)(*parts) if hasattr(blank, "_fields") else parts
    if jnp.shape(saved) != blank.shape:
        raise ValueError(f"`saved` holds an array of shape {jnp.shape(saved)}, where `params` need {blank.shape}.")
    return jnp.asarray(saved, blank.dtype)
