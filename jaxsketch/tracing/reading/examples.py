"""Find the examples of a model's outputs, and the model of one example."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxsketch.base import PyTree, abstract
from jaxsketch.tracing.functions import Function, Traced
from jaxsketch.tracing.reading.axes import Place, Stop
from jaxsketch.tracing.reading.flattening import Flat
from jaxsketch.tracing.reading.graph import Dependence, Graph
from jaxsketch.tracing.reading.shortening import Need, Short, shortened


def is_data(graph: Graph, need: Need) -> bool:
    """Whether a value may be computed once for all steps. A broadcast is cheaper to repeat than to store."""
    return not graph.dependence(need.atom) and not (need.place and graph.producer(need.atom, "broadcast_in_dim"))


def from_data(graph: Graph, outputs: Sequence[Need]) -> Short:
    """One example's `outputs`, from the parameters and that example's data."""
    short = shortened(graph, outputs, lambda need: is_data(graph, need))
    if any(need.place and graph.dependence(need.atom) for need in short.needs):
        raise Stop("each of its entries has parameters of its own")
    if not any(need.place for need in short.needs):
        raise Stop("it has no data")
    return short


def place_of_examples(graph: Graph, variables: Sequence[Any]) -> Place:
    """Where variables of one shape hold the most examples that can be run alone; or failing that, their first axis.

    An axis may hold each example's tokens too, before or after the examples' own index.
    """
    shape = variables[0].aval.shape
    lengths = {
        n for equation in graph.jaxpr.eqns for v in equation.outvars for n in getattr(v.aval, "shape", ()) if n > 1
    }
    for count in sorted(lengths, reverse=True):
        for axis, length in enumerate(shape):
            for inner in dict.fromkeys([length // count, 1] if length % count == 0 else []):
                try:
                    from_data(graph, [Need(variable, Place(axis, count, inner)) for variable in variables])
                except Stop:
                    continue
                return Place(axis, count, inner)
    return Place(0, shape[0])


def of_one_example(model: Traced, params: PyTree, inputs: PyTree) -> Traced | None:
    """A traced model of `params` and of all the `inputs`, as a model of one example; or None if the examples mix."""
    computation, count, rows = model.computation, len(jax.tree.leaves(inputs)[0]), len(jax.tree.leaves(inputs))
    try:
        flat, leading = Flat.of_program(computation.jaxpr), Place(0, count)
        known = len(flat.constants) + len(model.constants)
        graph = Graph(flat.jaxpr, [Dependence.CONSTANT] * known + [Dependence.OWN] * (len(flat.jaxpr.invars) - known))
        short, data = shortened(graph, [Need(flat.jaxpr.outvars[0], leading)]), flat.jaxpr.invars[-rows:]
        if any(need.place != (leading if need.atom in data else None) for need in short.needs):
            return None

        def on_one(params: PyTree, example: PyTree) -> Array:
            batch = [leaf[None] for leaf in jax.tree.leaves(example)]
            given = [*flat.constants, *computation.typed(*model.constants, *jax.tree.leaves(params), *batch)]
            return short.function([given[flat.jaxpr.invars.index(need.atom)] for need in short.needs])[0][0]

        return Function.of(on_one, "model").traced(params, abstract(inputs, skip=1))
    except Exception:  # A reading may fail in any way, and that must cost only time.
        return None
