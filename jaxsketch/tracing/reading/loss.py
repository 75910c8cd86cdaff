"""A bare loss as sums over examples, a separable penalty and a remainder."""

import collections
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, Shards, abstract, ravel, real_parts, shards_of
from jaxsketch.tracing.computation import Computation
from jaxsketch.tracing.equations import needed_for
from jaxsketch.tracing.functions import Function, Traced
from jaxsketch.tracing.reading.axes import Place, Stop
from jaxsketch.tracing.reading.examples import from_data, is_data, place_of_examples
from jaxsketch.tracing.reading.flattening import Flat
from jaxsketch.tracing.reading.graph import Dependence, Graph
from jaxsketch.tracing.reading.heads import Form, form_of, outputs_for
from jaxsketch.tracing.reading.shortening import Need, Short, shortened
from jaxsketch.tracing.reading.sums import Summand, summands, weights
from jaxsketch.tracing.retyping import Retyping
from jaxsketch.tracing.varying import marked, varying_axes


class Sum(NamedTuple):
    """One sum over examples, in the shape that `model_loss` takes."""

    model: Traced
    """From the parameters and `inputs` to `k` outputs for each example, by the user's own operations."""
    for_one: Traced | None
    """The same for one example, or None if the examples cannot be run alone."""
    inputs: list[Array]
    shards: Shards | None
    """How the examples are split across devices."""
    head: Traced | None
    """From one example's outputs and targets to its loss, and for a cross-entropy its odds. None stands for squares."""
    targets: Any
    """For squares, each one's weight."""


class Parts(NamedTuple):
    """Functions whose sum has the loss's own gradient, at the parameters where the parts were taken."""

    sums: list[Sum]
    penalty: Traced | None
    """A function in which no two parameters meet."""
    remainder: Traced | None


class Finding(NamedTuple):
    """What is known of a `Sum` before anything is computed."""

    form: Form
    count: int  # type: ignore[assignment]
    dependence: Dependence
    """That of the model's outputs."""
    stopped: str | None
    """Why the examples cannot be run alone, or None if they can."""


_Build = Callable[[list[Any], dict[Any, Any], dict[Summand, Array]], Any]
"""From the loss's constants, its variables' values and the summands' weights, to one of the `Parts`."""


def _traced(function: Callable[..., Any], *shapes: PyTree) -> Traced:
    return Function.of(function, "function").traced(*shapes, compared=False)


def _bound(function: Traced, values: Sequence[Any]) -> Traced:
    """`function`, with these `values` for its first arguments."""
    return replace(function, constants=(*function.constants, *values))


def _as_rows(needs: Sequence[Need], values: Sequence[Array], dtype: Any) -> Array:
    """The examples' parts of the `values`, side by side in a real matrix with a row for each example."""
    rows = [real_parts(need.taken(value)).astype(dtype) for need, value in zip(needs, values, strict=True)]
    return (
        jnp.concatenate([part.reshape(len(part), -1) for part in rows], 1) if needs[0].place else ravel(rows)[:, None]
    )


class Reading:
    """What a traced scalar function adds up. Its arguments are some constants, and then arrays of these `shapes`."""

    def __init__(self, computation: Computation, shapes: tuple[Any, ...], twos: frozenset[int]) -> None:
        """`twos` are the positions of the constants that equal 2."""
        program = computation.jaxpr
        if varying_axes([variable.aval for variable in program.invars]):
            program = Retyping(jax.sharding.get_abstract_mesh()).traced(program)
        self._flat = flat = Flat.of_program(program)
        self._constants, self._params = flat.jaxpr.invars[: -len(shapes)], flat.jaxpr.invars[-len(shapes) :]
        kinds = [Dependence.CONSTANT] * len(self._constants) + [Dependence.OWN] * len(shapes)
        self._graph = graph = Graph(flat.jaxpr, kinds)
        self._found = summands(graph, {flat.arguments[position] for position in twos})
        self._shapes, self._dtype, self._read = list(shapes), shapes[0].dtype, []  # type: ignore[var-annotated]

        separable = graph.separable()
        self.findings: list[Finding] = []
        self._sums, left = self._sums_of([summand for summand in self._found if summand.entries not in separable])
        left = [summand for summand in left if graph.has_slope(summand.result)]
        penalty = [summand for summand in self._found if summand.entries in separable]
        penalty += [summand for summand in left if graph.dependence(summand.result) == Dependence.AFFINE]
        remainder = [summand for summand in left if summand not in penalty]
        self._penalty, self._remainder = (self._function_of(part) if part else None for part in (penalty, remainder))
        self.has_penalty, self.has_remainder = bool(penalty), bool(remainder)
        self._values = _traced(self._evaluate, [_aval(variable) for variable in flat.jaxpr.invars])

    def parts(self, constants: Sequence[Any], params: PyTree) -> Parts:
        """The parts at `params`, for these values of the function's `constants`. All data is computed here, once."""
        constants = [*self._flat.constants, *marked(constants, frozenset())]
        values, found = self._values(constants, params)
        given = constants, dict(zip(self._read, values, strict=True)), dict(zip(self._found, found, strict=True))
        others = (build and build(*given) for build in (self._penalty, self._remainder))
        return Parts([build(*given) for build in self._sums], *others)

    def _evaluate(self, arguments: list[Any]) -> tuple[list[Any], list[Array]]:
        values = jax.core.eval_jaxpr(needed_for(self._graph.jaxpr, self._read), [], *arguments)
        return values, weights(self._graph, self._found, arguments)

    def _sums_of(self, found: list[Summand]) -> tuple[list[_Build], list[Summand]]:
        """The sums over examples among these summands, and the summands that are in none."""
        by_shape, by_count = collections.defaultdict(list), collections.defaultdict(dict)  # type: ignore[var-annotated]
        for summand in found:
            by_shape[summand.entries.aval.shape].append(summand)
        left = [s for shape in list(by_shape) if max(shape, default=0) < 2 or 0 in shape for s in by_shape.pop(shape)]
        for alike in by_shape.values():
            place = place_of_examples(self._graph, [summand.entries for summand in alike])
            for summand in alike:
                by_count[place.count, summand.entries.aval.dtype.kind == "c"][summand] = Need(summand.entries, place)
        builds = []
        for group in by_count.values():
            builds += [build] if (build := self._sum_over_examples(group)) else []
            left += [] if build else list(group)
        if squares := {summand: Need(summand.entries, None) for summand in left if summand.is_square}:
            builds.append(self._sum(squares, list(squares.values()), None, self._why_whole(squares)))
        return builds, [summand for summand in left if not summand.is_square]

    def _why_whole(self, squares: dict[Summand, Need]) -> str:
        largest = max((need.atom for need in squares.values()), key=lambda atom: atom.aval.size)
        try:
            if largest.aval.size > 1:
                from_data(self._graph, [Need(largest, Place(0, largest.aval.shape[0]))])
        except Stop as stop:
            return str(stop)
        return "they have no axis of examples"

    def _sum_over_examples(self, group: dict[Summand, Need]) -> _Build | None:
        """The sum of a group with one count of examples, or None if it is better kept among the whole terms."""
        others, residuals = ([need for s, need in group.items() if s.is_square == flag] for flag in (False, True))
        if any(need.atom.aval.dtype.kind == "c" or need.place.count < 2 for need in others):  # type: ignore[union-attr]
            return None
        if (outputs := outputs_for(self._graph, others, residuals) if others else residuals) is None:
            return None
        try:
            return self._sum(group, outputs, from_data(self._graph, outputs), None)
        except Stop as stop:
            has_layers = any(self._graph.dependence(need.atom) == Dependence.LAYERED for need in outputs)
            return self._sum(group, outputs, None, str(stop)) if others and has_layers else None

    def _sum(self, group: dict[Summand, Need], outputs: list[Need], short: Short | None, stopped: str | None) -> _Build:
        graph, dtype = self._graph, self._dtype
        rows = [need for need in short.needs if need.place] if short else []
        shared = [need for need in short.needs if not need.place and need.atom not in self._params] if short else []

        def whole(constants: list[Any], params: list[Array], _: Any) -> Array:
            program = needed_for(graph.jaxpr, [need.atom for need in outputs])
            return _as_rows(outputs, jax.core.eval_jaxpr(program, [], *constants, *params), dtype)

        def one(known: list[Any], params: list[Array], example: list[Any]) -> Array:
            assert short is not None
            needs = [*shared, *(Need(variable, None) for variable in self._params), *rows]
            given = dict(zip(needs, [*known, *params, *example], strict=True))
            return ravel([real_parts(value).astype(dtype) for value in short.function([given[n] for n in short.needs])])

        constants = list(map(_aval, self._constants))
        count = len(jax.eval_shape(whole, constants, self._shapes, None))
        inputs = [jax.ShapeDtypeStruct((count, *need.aval.shape), need.aval.dtype) for need in rows]
        model = _traced(whole, constants, self._shapes, inputs or [jax.ShapeDtypeStruct((count,), dtype)])
        for_one = short and _traced(one, [need.aval for need in shared], self._shapes, abstract(inputs, skip=1))
        form, loss = self._squares(group) if all(s.is_square for s in group) else self._head(group, outputs)
        self._read += [need.atom for need in [*shared, *rows] if need.atom not in self._read]
        self.findings.append(Finding(form, count, max(graph.dependence(need.atom) for need in outputs), stopped))

        def build(constants: list[Any], values: dict[Any, Any], weights: dict[Summand, Array]) -> Sum:
            inputs = [need.taken(values[need.atom]) for need in rows] or [jnp.zeros(count, dtype)]
            bound = for_one and _bound(for_one, [values[need.atom] for need in shared])
            # Data is split along its first axis, if at all, and that need not be the examples'.
            shards = shards_of(inputs[0]) if rows and not any(need.place.axis for need in rows) else None  # type: ignore[union-attr]
            return Sum(_bound(model, constants), bound, inputs, shards, *loss(constants, values, weights))

        return build

    def _squares(self, group: dict[Summand, Need]) -> tuple[Form, _Build]:
        def build(_: Any, __: Any, weights: dict[Summand, Array]) -> tuple[None, Array]:
            # Both parts of a complex residual have its weight.
            both = [weights[s] * (1 + 1j if s.entries.aval.dtype.kind == "c" else 1) for s in group]
            return None, _as_rows(list(group.values()), both, self._dtype)

        return Form.SQUARES, build

    def _head(self, group: dict[Summand, Need], outputs: list[Need]) -> tuple[Form, _Build]:
        graph, wanted = self._graph, list(group.values())
        short = shortened(graph, wanted, lambda need: need in outputs or is_data(graph, need))
        rows, shared = (
            [n for n in short.needs if n not in outputs and bool(n.place) == flag] for flag in (True, False)
        )
        layout = Layout(jax.tree.structure([0] * len(outputs)), tuple(need.aval.shape for need in outputs))

        def entries(known: list[Any], data: list[Any], prediction: Array) -> list[Array]:
            pieces = [x.astype(need.aval.dtype) for x, need in zip(layout.unravel(prediction), outputs, strict=True)]
            given = dict(zip([*shared, *rows, *outputs], [*known, *data, *pieces], strict=True))
            return short.function([given[need] for need in short.needs])

        known, data, added = ([need.aval for need in needs] for needs in (shared, rows, wanted))
        prediction = jax.ShapeDtypeStruct((layout.size,), self._dtype)
        form, odds = form_of(head := _traced(entries, known, data, prediction))

        def loss(known: list[Any], prediction: Array, target: tuple[list[Any], list[Array]]) -> tuple[Any, Any]:
            arguments = known, target[0], prediction
            return sum(map(Summand.total, group, target[1], head(*arguments))), odds and odds(*arguments)

        function = _traced(loss, known, prediction, (data, added))
        self._read += [need.atom for need in [*shared, *rows] if need.atom not in self._read]

        def build(_: Any, values: dict[Any, Any], weights: dict[Summand, Array]) -> tuple[Traced, Any]:
            target = [need.taken(values[need.atom]) for need in rows], [n.taken(weights[s]) for s, n in group.items()]
            return _bound(function, [values[need.atom] for need in shared]), target

        return form, build

    def _function_of(self, found: list[Summand]) -> _Build:
        """The sum of these summands, as a function of the parameters."""
        program = needed_for(self._graph.jaxpr, [summand.entries for summand in found])

        def total(constants: list[Any], weights: list[Array], params: list[Array]) -> Array:
            return sum(map(Summand.total, found, weights, jax.core.eval_jaxpr(program, [], *constants, *params)))  # type: ignore[return-value]

        function = _traced(total, list(map(_aval, self._constants)), [_aval(s.entries) for s in found], self._shapes)
        return lambda constants, _, weights: _bound(function, [*constants, *(weights[summand] for summand in found)])


def _aval(variable: Any) -> jax.ShapeDtypeStruct:
    return Need(variable, None).aval
