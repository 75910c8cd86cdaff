"""Checks of a table of data as a whole."""

from typing import Any

import numpy as np

from jaxsketch.base import raise_flaws
from jaxsketch.inputs.frames import columns_of, is_frame, is_series
from jaxsketch.inputs.resolution import rounding_flaws

_SUM_ROUNDING = 1e-3  # The fraction by which a total may differ from the sum of cells that were rounded for display.
_FEWEST_TERMS = 5  # With fewer nonzero cells, small counts add up to the last one by chance.
_CLEARLY_LARGER = (
    3  # A last cell that is the sum, and this many times any other, is a total whatever the other columns hold.
)


def check_totals(**tables: Any) -> None:
    """Raise an error if the last row of the frames and series among `tables` holds the sums of the rows above."""
    frames = (columns_of(table, name) for name, table in tables.items() if is_frame(table) or is_series(table))
    columns = [cells for frame in frames for cells in frame.values() if cells.is_numeric]
    totals = [(cells, ratio) for cells in columns if (ratio := _total_over_largest(cells.numbers(may_be_nan=True)))]
    if totals and (2 * len(totals) > len(columns) or any(ratio > _CLEARLY_LARGER for _, ratio in totals)):
        cells = totals[0][0]
        is_last = np.arange(len(cells.series)) == len(cells.series) - 1
        cells.refuse(is_last, "it is the sum of the cells above, so this is a row of totals. Drop the row.")


def _total_over_largest(values: Any) -> float:
    """If the last entry is the others' sum and exceeds each of them, its ratio to the largest; otherwise zero."""
    rest = np.nan_to_num(values[:-1].astype(float))
    if np.count_nonzero(rest) < _FEWEST_TERMS or not abs(rest.sum() - values[-1]) <= _SUM_ROUNDING * abs(values[-1]):
        return 0.0
    ratio = float(abs(values[-1]) / np.abs(rest).max())
    return ratio if ratio > 1 else 0.0


def check_data(**tables: Any) -> None:
    """Raise an error if a fit's features or targets end in a row of totals, or would not survive rounding."""
    check_totals(**tables)
    for name, table in tables.items():
        raise_flaws(rounding_flaws(table, name))
