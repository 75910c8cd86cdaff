"""Users' functions as pytrees.

`jit` knows a function by its identity, and would miss a change in the values that the function closes over. So each
public call traces the function first. Those values become leaves, and the traced program is the key to compiled code.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import jax
from jax.typing import DTypeLike

from jaxsketch.base import PyTree, abstract, cast, from_pairs, record, static
from jaxsketch.tracing.computation import Computation
from jaxsketch.tracing.meshes import Opened, collective_axes, on_gathered_constants, without_mesh
from jaxsketch.tracing.varying import marked, varying_axes


def model_precision() -> AbstractContextManager[Any]:
    """A context for a user's function: products have the precision that the user has set, or else the highest."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


@record
class Function:
    """A user's callable as a pytree: its arrays and floats are leaves, and all else is structure."""

    numbers: tuple[Any, ...]
    """The callable's leaves that are arrays or floats, with None in place of each other leaf."""
    others: tuple[Any, ...] = static()
    """The callable's remaining leaves, with None in place of each array or float."""
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], name: str) -> "Function":
        """Wrap `function`. `name` is the user's argument, for the error message."""
        if not callable(function):
            raise TypeError(f"`{name}` must be callable, got {type(function).__name__}.")
        leaves, structure = jax.tree.flatten(function)
        numeric = [isinstance(leaf, float) or hasattr(leaf, "dtype") for leaf in leaves]
        numbers = tuple(leaf if flag else None for leaf, flag in zip(leaves, numeric, strict=True))
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, numeric, strict=True))
        return cls(numbers, others, structure)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        pairs = zip(self.numbers, self.others, strict=True)
        return jax.tree.unflatten(self.structure, [a if b is None else b for a, b in pairs])(*args, **kwargs)

    def _with_arrays_in(self, dtype: DTypeLike) -> "Function":
        """The function with its floating arrays cast. Python's floats stay as they are, for use in an `if`."""
        return replace(self, numbers=tuple(x if isinstance(x, float) else cast(x, dtype) for x in self.numbers))

    def traced(
        self, *arguments: PyTree, dtype: DTypeLike | None = None, compared: bool = True, gathers: bool = False
    ) -> "Traced":
        """Trace the function for these `abstract` arguments, with its own arrays cast to `dtype` if one is given.

        A result that is no argument of a compiled solver need not be `compared` with others. If it `gathers`, one
        with collectives along the axes of a `shard_map` or a `pmap` gets every device's data, and then needs none.
        """

        def trace(axes: frozenset | None) -> tuple[Any, PyTree]:
            # `call` is a new object each time, which keeps JAX from reusing a cached trace.
            def call(*given: PyTree) -> PyTree:
                own = self._with_arrays_in(dtype) if dtype else self
                given = from_pairs(given)
                return marked(own(*marked(given, axes)), frozenset()) if axes else own(*given)

            with model_precision():
                return jax.make_jaxpr(call, return_shape=True)(*arguments)

        closed, results = trace(None)
        program, axes = Opened.of(closed), varying_axes(closed.out_avals)
        shared: tuple[str, ...] = ()
        if gathers and (mixed := collective_axes(program.jaxpr)):
            program, is_shared = on_gathered_constants(program, mixed)
            shared = mixed if is_shared else ()
        else:
            program = Opened.of(trace(axes)[0]) if axes else without_mesh(program)
        computation = Computation(program.jaxpr, jax.tree.map(abstract, results), compared)
        return Traced(program.constants, computation, axes, shared)


@record
class Traced:
    """A user's function, traced for arguments of fixed shapes, with the values that it closes over as `constants`."""

    constants: tuple[Any, ...]
    computation: Computation = static()
    varying: frozenset = static(default=frozenset())
    """Inside `shard_map`, the mesh axes over which the function's results differ."""
    shared: tuple[str, ...] = static(default=())
    """The mesh axes over which its constants were gathered, so that all those devices hold the same function."""

    keeps_dtypes = True  # Tells `cast` to leave the constants in the dtypes that they were traced in.

    def __call__(self, *arguments: PyTree) -> Any:
        return self.computation(*self.constants, *jax.tree.leaves(arguments))

    def traced(self, *arguments: PyTree, **_: Any) -> "Traced":
        return self


UserFunction = Function | Traced


def is_reverse_only(function: UserFunction) -> bool:
    """Whether `function` may lack forward derivatives. The package's own functions are not `Traced`, and have them."""
    return isinstance(function, Traced) and function.computation.reverse_only


def without_functions(tree: PyTree) -> PyTree:
    """`tree` with None in place of each `Function`.

    A compiled check of the data alone must neither depend on a user's function nor keep one alive.
    """

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    return jax.tree.map(lambda node: None if is_function(node) else node, tree, is_leaf=is_function)
