"""Users' functions as pytrees.

`jit` knows a function by its identity, and would miss a change in what it closes over. So each public call
traces the function first. What it closes over becomes leaves, and the compiled solver is found by the program.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import DTypeLike

from jaxsketch.base.computation import Computation
from jaxsketch.base.equations import opened, without_literals
from jaxsketch.base.trees import PyTree, abstract, cast, record, static
from jaxsketch.base.varying import marked, varying_axes


@record
class Function:
    """A user's callable as a pytree: its arrays and floats are leaves, and all else is structure."""

    numbers: tuple[Any, ...]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], name: str) -> "Function":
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

    def traced(self, *arguments: PyTree, dtype: DTypeLike | None = None) -> "Traced":
        """For arguments like these `abstract` ones, with the function's own arrays `cast` to any `dtype`."""

        def trace(axes: frozenset | None) -> tuple[Any, PyTree]:
            # This function is new each time, which keeps JAX from answering out of its own cache.
            def call(*given: PyTree) -> PyTree:
                own = cast(self, dtype) if dtype else self
                return marked(own(*marked(given, axes)), frozenset()) if axes else own(*given)

            with jax.default_matmul_precision("highest"):
                return jax.make_jaxpr(call, return_shape=True)(*arguments)

        closed, results = trace(None)
        if axes := varying_axes(closed.out_avals):
            closed, results = trace(axes)
        jaxpr, literals = without_literals(opened(closed))
        return Traced((*closed.consts, *literals), Computation(jaxpr, jax.tree.map(abstract, results)), axes)


@record
class Traced:
    """A function for arguments of one shape, and the values that it closes over."""

    constants: tuple[Any, ...]
    computation: Computation = static()
    varying: frozenset = static(default=frozenset())
    """Inside `shard_map`, the mesh axes over which its results differ."""

    keeps_dtypes = True

    def __call__(self, *arguments: PyTree) -> Any:
        return self.computation(*self.constants, *jax.tree.leaves(arguments))

    def traced(self, *arguments: PyTree, dtype: DTypeLike | None = None) -> "Traced":
        return self


UserFunction = Function | Traced


def is_reverse_only(function: UserFunction) -> bool:
    """Whether it may lack forward derivatives. The package's own functions are not traced, and have them."""
    return isinstance(function, Traced) and function.computation.reverse_only


def without_functions(tree: PyTree) -> PyTree:
    """For a compiled check of the data alone, which must neither depend on a function nor keep it alive."""

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    return jax.tree.map(lambda node: None if is_function(node) else node, tree, is_leaf=is_function)
