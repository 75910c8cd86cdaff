"""`upgrade_state`: an optimizer's state from one that an earlier release stored."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, in_pairs, ravel
from jaxsketch.linalg import Tiling
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.solvers.newton.optimizer import newton_sketch, scale_by_newton_sketch
from jaxsketch.solvers.state import MinibatchState, NewtonSketchState, ScaleByNewtonSketchState


def upgrade_state(saved: Any, params: PyTree, *, frozen: Any = None, scale_by: bool = False) -> Any:
    """Today's optimizer state, from one of this or any earlier format.

    Args:
        saved: The unpickled state, or the dict that Flax's `msgpack_restore` or Orbax gives for it with no target.
        params: The parameters that were stored with it.
        frozen: The optimizer's own `frozen`.
        scale_by: Whether the state is for `scale_by_newton_sketch`, and not for `newton_sketch`.

    Returns:
        A state with everything that `saved` holds, from which training goes on.

    >>> params = jnp.zeros(2)
    >>> int(js.upgrade_state(js.newton_sketch().init(params), params).count)
    0
    """
    fields = (
        saved._asdict() if isinstance(saved, NewtonSketchState | MinibatchState | ScaleByNewtonSketchState) else saved
    )
    if not isinstance(fields, Mapping) or not set(ScaleByNewtonSketchState._fields) <= set(fields):
        raise TypeError("`saved` must be the state of `newton_sketch` or `scale_by_newton_sketch`, or its dict.")
    fields = {name: value for name, value in fields.items() if value is not None}
    optimizer = scale_by_newton_sketch() if scale_by else newton_sketch(minibatch="momentum" in fields, frozen=frozen)
    blank, params = optimizer.init(params), in_pairs(params)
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
    """`saved` in the containers and dtypes of `blank`. A serializer may have made a dict of any of them."""

    def entry(node: Any, key: Any) -> Any:
        name = jax.tree_util.keystr((key,), simple=True)
        if isinstance(node, Mapping):
            return {str(label): value for label, value in node.items()}[name]
        return node[int(name)] if name.isdigit() else getattr(node, name)

    def restored(path: tuple[Any, ...], leaf: Array) -> Array:
        if jnp.shape(found := functools.reduce(entry, path, saved)) != leaf.shape:
            raise ValueError(f"`saved` holds an array of shape {jnp.shape(found)}, where `params` need {leaf.shape}.")
        return jnp.asarray(found, leaf.dtype)

    return jax.tree.map_with_path(restored, blank)
