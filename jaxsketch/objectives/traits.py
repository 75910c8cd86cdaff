"""What is known of an objective before it is evaluated. Solvers choose their parts by these traits."""

from typing import NamedTuple

from jaxsketch.objectives.objective import Objective


class Traits(NamedTuple):
    """The properties of a whole objective. Each field means what the attribute of `Term` with its name means."""

    convex: bool
    bounded_below: bool
    non_negative: bool
    damped: bool
    has_linear_tails: bool
    reverse_only: bool
    sums_squares: bool
    has_scores: bool
    has_stand_in: bool

    @classmethod
    def of(cls, objective: Objective) -> "Traits":
        terms = objective.terms
        return cls(
            convex=all(term.convex for term in terms),
            bounded_below=all(term.bounded_below for term in terms),
            non_negative=all(term.non_negative for term in terms),
            damped=any(term.damped for term in terms),
            has_linear_tails=any(term.has_linear_tails for term in terms),
            reverse_only=any(term.reverse_only for term in terms),
            sums_squares=all(term.sums_squares for term in terms),
            has_scores=any(term.has_scores for term in terms),
            has_stand_in=any(term.has_stand_in for term in terms),
        )
