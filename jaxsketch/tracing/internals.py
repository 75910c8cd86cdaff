"""Every use of a name that JAX has not published.

If JAX renames one, its function here finds nothing, and only the programs that needed it are affected.
"""

from typing import Any

_HELD_PRIMITIVE = "_prim"
_AXIS_TYPE = "manual_axis_type"
_UNNAMED_AXIS = "_internal_pmap"


def held_primitive(equation: Any) -> Any:
    """The object in which newer versions of JAX keep a high-level primitive and its `params`, or None."""
    return equation.params.get(_HELD_PRIMITIVE)


def held_program(value: Any) -> Any:
    """The jaxpr inside a parameter of a high-level primitive, or else the parameter itself."""
    return getattr(value, "jaxpr", None) if type(value).__name__ == "Traced" else value


def axes_of(kind: Any) -> frozenset:
    """The mesh axes over which a value of the abstract type `kind` varies, inside `shard_map`."""
    return getattr(getattr(kind, _AXIS_TYPE, None), "varying", frozenset())


def with_axes(kind: Any, axes: frozenset) -> Any:
    """The abstract type `kind`, as varying over exactly these mesh axes."""
    return kind.update(**{_AXIS_TYPE: getattr(kind, _AXIS_TYPE).update(varying=axes)})


def is_unnamed(axis: Any) -> bool:
    """Whether `axis` is that of a `pmap` with no `axis_name`."""
    return str(axis).startswith(_UNNAMED_AXIS)
