"""Run part of a flat program on one example, by following the examples' axis back from some of its values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

from jaxsketch.tracing.equations import applied, has_custom_derivative
from jaxsketch.tracing.reading.axes import ENTRYWISE, Place, Stop, for_one_example
from jaxsketch.tracing.reading.flattening import Flat, scan_sizes
from jaxsketch.tracing.reading.graph import REARRANGING, Dependence, Graph, is_inexact


class Need(NamedTuple):
    """One example's part of a variable, or with no `place` the whole variable."""

    atom: Any
    place: Place | None

    @property
    def aval(self) -> jax.ShapeDtypeStruct:
        shape = self.atom.aval.shape
        return jax.ShapeDtypeStruct(self.place.of_one(shape) if self.place else shape, self.atom.aval.dtype)

    def taken(self, whole: Any) -> Any:
        """From the variable's `whole` value, a row for each example's part; or with no `place`, that value itself."""
        return self.place.rows(whole) if self.place else whole


class Short(NamedTuple):
    """A function for one example, which takes a list of values for its `needs` and gives a list of results."""

    needs: list[Need]
    function: Callable[[list[Any]], list[Any]]


_Wanted = list[tuple[int, Place | None]]
"""Some results or arguments of a program, by position and place."""


def shortened(graph: Graph, wanted: Sequence[Need], is_given: Callable[[Need], bool] = lambda _: False) -> Short:
    """The function that gives one example's `wanted` values from the program's arguments, and from what `is_given`.

    It raises `Stop` if a value that has to be computed is needed in two ways, as under batch norm.
    """
    given: dict[Need, None] = {}
    places: dict[Any, tuple[Place | None, Any]] = {}

    def demand(needs: Sequence[Need], user: Any) -> None:
        for need in needs:
            if isinstance(need.atom, core.Literal):
                if need.place:
                    raise Stop.at(user)
            elif graph.producer(need.atom) is None or is_given(need):
                given[need] = None
            elif (earlier := places.setdefault(need.atom, (need.place, user)))[0] != need.place:
                raise Stop.at((user if earlier[0] else earlier[1]) or user or graph.producer(need.atom))

    demand(wanted, None)
    steps = []
    for equation in reversed(graph.jaxpr.eqns):
        if results := [(i, places[v][0]) for i, v in enumerate(equation.outvars) if v in places]:
            steps.append(
                ([Need(equation.outvars[i], place) for i, place in results], step_for(graph, equation, results))
            )
            # If this equation only passes a whole value on, then what wants that value is what mixes the examples.
            place, user = places[equation.outvars[results[0][0]]]
            demand(
                steps[-1][1].needs,
                user if not place and equation.primitive.name in ENTRYWISE | REARRANGING else equation,
            )

    def function(arguments: list[Any]) -> list[Any]:
        values = dict(zip(given, arguments, strict=True))

        def read(need: Need) -> Any:
            return need.atom.val if isinstance(need.atom, core.Literal) else values[need]

        for results, step in reversed(steps):
            values.update(zip(results, step.function(list(map(read, step.needs))), strict=True))
        return list(map(read, wanted))

    return Short(list(given), function)


def step_for(graph: Graph, equation: Any, wanted: _Wanted) -> Short:
    """One equation, for these of its results."""
    if not any(places := {place for _, place in wanted}):
        needs, run = [Need(atom, None) for atom in equation.invars], partial(applied, graph.jaxpr, equation)
    elif equation.primitive.name == "scan":
        return _scan(graph, equation, wanted)
    elif has_custom_derivative(equation):
        return _custom_call(graph, equation, wanted)
    elif len(places) > 1:
        raise Stop.at(equation)
    else:
        found, params = for_one_example(equation, places.pop())  # type: ignore[arg-type]
        needs = list(map(Need, equation.invars, found))
        run = partial(applied, graph.jaxpr, equation.replace(params=params))

    def function(operands: list[Any]) -> list[Any]:
        results = run(operands)
        return [results[i] for i, _ in wanted]

    return Short(needs, function)


def _called(
    flat: Flat, kinds: Sequence[Dependence], wanted: _Wanted, is_backward: bool
) -> tuple[_Wanted, Callable[[dict], list[Any]]]:
    """Which arguments of a called program the `wanted` results need, and the function from those, in a dict."""
    graph = Graph(flat.jaxpr, [*[Dependence.CONSTANT] * len(flat.constants), *kinds], is_backward)
    short = shortened(graph, [Need(flat.jaxpr.outvars[i], place) for i, place in wanted])
    keys = [(flat.jaxpr.invars.index(need.atom) - len(flat.constants), need.place) for need in short.needs]
    if any(index < 0 and place for index, place in keys):
        raise Stop("a called function closes over the examples")
    return [key for key in keys if key[0] >= 0], lambda given: short.function(
        [flat.constants[key[0]] if key[0] < 0 else given[key] for key in keys]
    )


def _scan(graph: Graph, equation: Any, wanted: _Wanted) -> Short:
    """A loop whose every step has the examples' axis. It carries only what the `wanted` results need."""
    (fixed, carried), body = scan_sizes(equation), Flat.of_program(equation.params["jaxpr"])
    kinds = list(map(graph.dependence, equation.invars))
    kinds[fixed : fixed + carried] = [max(kinds)] * carried
    if any(i >= carried and place and not place.axis for i, place in wanted):
        raise Stop.at(equation)
    stacked = [(i, place and place.on(place.axis - 1)) for i, place in wanted if i >= carried]
    state, grown = None, [(fixed + i, place) for i, place in wanted if i < carried]
    while state != grown:
        state = grown
        keys, step = _called(body, kinds, [*((i - fixed, place) for i, place in state), *stacked], graph.is_backward)
        grown = list(dict.fromkeys([*state, *(key for key in keys if fixed <= key[0] < fixed + carried)]))
    shared, inputs = [key for key in keys if key[0] < fixed], [key for key in keys if key[0] >= fixed + carried]
    needs = [Need(equation.invars[i], place) for i, place in [*shared, *grown]]
    needs += [Need(equation.invars[i], place and place.on(place.axis + 1)) for i, place in inputs]

    def function(operands: list[Any]) -> list[Any]:
        def advance(carry: list[Any], values: list[Any]) -> tuple[list[Any], list[Any]]:
            found = step(
                dict(zip([*shared, *grown, *inputs], [*operands[: len(shared)], *carry, *values], strict=True))
            )
            return found[: len(grown)], found[len(grown) :]

        first, values = operands[len(shared) :][: len(grown)], operands[len(shared) + len(grown) :]
        last, outputs = lax.scan(advance, first, values, equation.params["length"], equation.params["reverse"])
        return [*last[: len(wanted) - len(stacked)], *outputs]

    return Short(needs, function)


def _custom_call(graph: Graph, equation: Any, wanted: _Wanted) -> Short:
    """A function with its own derivative. Its rule knows only the whole batch, so its backward pass is shortened."""
    whole, avals, count = (
        partial(applied, graph.jaxpr, equation),
        [x.aval for x in equation.invars],
        len(equation.invars),
    )
    kinds = list(map(graph.dependence, equation.invars))
    keys, forward = _called(Flat.of(lambda *given: whole(given), avals, False), kinds, wanted, False)
    sloped = [i for i, atom in enumerate(equation.invars) if graph.has_slope(atom)]
    moving = [(i, dict(keys).get(i, wanted[0][1])) for i in sloped]
    outputs = [(i, place) for i, place in wanted if is_inexact(equation.outvars[i])]
    if not all(place for _, place in moving):  # Its gradient would be a sum over the examples.
        raise Stop.at(equation)

    def pull(*given: Any) -> Any:
        def call(*changed: Any) -> list[Any]:
            results = whole(list((dict(enumerate(given[:count])) | dict(zip(sloped, changed, strict=True))).values()))
            return [results[i] for i, _ in outputs]

        return jax.vjp(call, *(given[i] for i in sloped))[1](list(given[count:]))

    # A rule may call its own function. Two levels of rules give the second derivative that a head needs.
    pullback = Flat.of(pull, [*avals, *(equation.outvars[i].aval for i, _ in outputs)], not graph.is_backward)
    kinds, seeds = [*kinds, *[Dependence.CURVED] * len(outputs)], [(count + k, at) for k, (_, at) in enumerate(outputs)]
    more, backward = _called(pullback, kinds, [(k, place) for k, (_, place) in enumerate(moving)], True)
    if any(key[0] >= count and key not in seeds for key in more):
        raise Stop.at(equation)
    keys = list(dict.fromkeys([*keys, *moving, *(key for key in more if key[0] < count)]))

    def value(operands: list[Any]) -> list[Any]:
        return forward(dict(zip(keys, operands, strict=True)))

    def gradients(operands: list[Any], cotangents: list[Any]) -> tuple[list[Any]]:
        inexact = [value for value, key in zip(cotangents, wanted, strict=True) if key in outputs]
        found = backward(dict(zip([*keys, *seeds], [*operands, *inexact], strict=True)))
        return (list(map(dict(zip(moving, found, strict=True)).get, keys)),)

    function = jax.custom_vjp(value)
    function.defvjp(lambda operands: (value(operands), operands), gradients)
    return Short([Need(equation.invars[i], place) for i, place in keys], function)
