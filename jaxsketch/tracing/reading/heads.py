"""Part a sum over examples into a model and a head, which is the loss of one example's outputs."""

import enum
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxsketch.tracing.equations import needed_for
from jaxsketch.tracing.functions import Traced
from jaxsketch.tracing.reading.axes import Stop
from jaxsketch.tracing.reading.flattening import Flat
from jaxsketch.tracing.reading.graph import LINEAR, Dependence, Graph
from jaxsketch.tracing.reading.shortening import Need, step_for


class Form(enum.Enum):
    """The form of a head's Hessian in its outputs. The value is what `explain` calls such a head."""

    SQUARES = "squares"
    ENTRYWISE = "a loss of each output"
    SOFTMAX = "a cross-entropy"
    COUPLED = "a loss of all its outputs"


def outputs_for(graph: Graph, others: Sequence[Need], residuals: Sequence[Need]) -> list[Need] | None:
    """The outputs of the head that adds these `others` and the squares of these `residuals`; or None if it is linear.

    The head reaches back to the last layer: to a product of matrices, or to where parameters come in.
    """
    reached, outputs, is_linear = {need.atom: need for need in others}, [], not residuals
    for equation in reversed(graph.jaxpr.eqns):
        if wanted := [(i, reached[v].place) for i, v in enumerate(equation.outvars) if v in reached]:
            if (needs := _within_head(graph, equation, wanted)) is None:
                outputs += [reached[equation.outvars[i]] for i, _ in wanted]
            else:
                reached |= {need.atom: need for need in needs}
                is_linear &= equation.primitive.name in LINEAR
    return None if is_linear else [*outputs, *dict.fromkeys(need for need in residuals if need.atom not in reached)]


def _within_head(graph: Graph, equation: Any, wanted: list[Any]) -> list[Need] | None:
    """The equation's operands that change with the parameters, or None if it belongs to the model."""
    if equation.primitive.name in ("dot_general", "conv_general_dilated", "scan"):
        return None
    try:
        needs = [need for need in step_for(graph, equation, wanted).needs if graph.dependence(need.atom)]
    except Stop:
        return None
    is_output = (need.place and graph.producer(need.atom) and need.atom.aval.dtype.kind != "c" for need in needs)
    return needs if all(is_output) else None


def form_of(head: Traced) -> tuple[Form, Callable[..., Array] | None]:
    """The form of a `head`, which gives the values to add up; and for a cross-entropy, its odds from its arguments.

    Its last argument is the outputs. The odds are the exponentials that it normalizes, with a row for each position.
    """
    flat = Flat.of_program(head.computation.jaxpr, custom_rules=False)
    graph = Graph(flat.jaxpr, [*[Dependence.CONSTANT] * (len(flat.jaxpr.invars) - 1), Dependence.OWN])
    for total in (equation for equation in flat.jaxpr.eqns if equation.primitive.name == "reduce_sum"):
        odds, axes = total.invars[0], total.params["axes"]
        if mask := graph.producer(odds, "select_n"):
            odds = next((case for case in mask.invars if graph.producer(case, "exp")), odds)
        is_of_outputs = graph.producer(odds, "exp") and odds.aval.size == flat.jaxpr.invars[-1].aval.size
        if is_of_outputs and len(axes) == 1 and math.prod(odds.aval.shape[axes[0] + 1 :]) == 1:
            program, constants = needed_for(flat.jaxpr, [odds]), [*flat.constants, *head.constants]
            return Form.SOFTMAX, partial(_odds, program, constants, odds.aval.shape[axes[0]])
    return Form.ENTRYWISE if graph.separable().issuperset(
        filter(graph.has_slope, flat.jaxpr.outvars)
    ) else Form.COUPLED, None


def _odds(program: Any, constants: list[Any], classes: int, *arguments: Any) -> Array:
    return jax.core.eval_jaxpr(program, [], *constants, *jax.tree.leaves(arguments))[0].reshape(-1, classes)
