"""The record of which method a solve runs."""

import dataclasses

import jax

from jaxsketch.sketching.plan import Plan


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """What a solve runs, as `solution.method` and `explain` give it. Its `str` is a sentence.

    Attributes:
        recipe: The name of the algorithm.
        sketch: The name of one of `js.sketches` or of your own, "subsample" or "nystrom"; or None if nothing is
            sketched.
        rows: The rows of the sketch, or None if nothing is sketched.
        reason: Why this recipe was chosen.
        found: From `explain`, what was found in each bare function.
    """

    recipe: str
    sketch: str | None
    rows: int | None
    reason: str = dataclasses.field(compare=False)
    found: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, recipe: str, plan: Plan, reason: str) -> "Method":
        """The record of a recipe that sketches as `plan` says."""
        drawn = [(sketch.name, sketch.rows) for sketch in plan.sketches if sketch]
        drawn += [("nystrom", plan.nystrom_rank)] * bool(plan.nystrom_rank)
        return cls(recipe, drawn[0][0] if drawn else None, sum(rows for _, rows in drawn) or None, reason)

    def __str__(self) -> str:
        kind = "a subsample" if self.sketch == "subsample" else f"a {self.sketch} sketch"
        sketch = f"{kind} of {self.rows} rows" if self.sketch else "no sketch"
        return " ".join([f"The {self.recipe} recipe runs with {sketch}, because {self.reason}.", *self.found])
