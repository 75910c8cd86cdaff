"""Read one column of a table on the host, and name the first cell that cannot be used."""

import collections
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

# Text that a person would call a number, such as "1,200", "0,5", "$30" or "12 %", though Python would not.
_WRITTEN_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'\s]*[%€£)]?\s*")
_HEADING_ROWS = 4  # Rows at the top of a column in which text is more likely a heading or a unit than a mistyped cell.
_DATES = "dates and durations have no one unit. Convert the column to a number, such as days since a start."


class Cells(NamedTuple):
    """One column of a table: a pandas or polars series, or a NumPy vector."""

    series: Any
    argument: str
    """The name of the user's argument that holds the column, for error messages."""
    name: str | None = None
    """The column's name in its table, if it has one."""

    @property
    def _is_pandas(self) -> bool:
        return hasattr(self.series, "iloc")

    @property
    def is_categorical(self) -> bool:
        """Whether the column has a categorical dtype."""
        return str(self.series.dtype).startswith(("category", "dictionary", "Categorical", "Enum"))

    def _values(self) -> Any:
        return self.series if isinstance(self.series, np.ndarray) else self.series.to_numpy()

    def missing(self) -> Any:
        """For each row, whether pandas or polars marks its cell as missing."""
        if isinstance(self.series, np.ndarray):
            return np.zeros(len(self.series), bool)  # NumPy marks nothing as missing, and converts None to NaN.
        return np.asarray(self.series.isna() if self._is_pandas else self.series.is_null())

    def refuse(self, bad: Any, problem: str, error: type = ValueError) -> None:
        """Raise `error` for the first row that `bad` flags, if any, naming the row's position and index label."""
        if not np.any(bad):
            return
        row = int(np.argmax(bad))
        label, value = (self.series.index[row], self.series.iloc[row]) if self._is_pandas else (row, self.series[row])
        column = "" if self.name is None else f"column {self.name!r}, "
        place = f"{column}row {row}" + ("" if str(label) == str(row) else f" (index {label})")
        raise error(
            f"`{self.argument}` has {repr(str(value)) if isinstance(value, str) else value} in {place}: {problem}"
        )

    def numbers(self, may_be_nan: Any = False) -> Any:
        """The column as a NumPy vector of numbers. Only the rows flagged by `may_be_nan` can be missing or infinite."""
        missing, values, needed = self.missing(), self._values(), np.logical_not(may_be_nan)
        if str(self.series.dtype).lower().startswith(("date", "time", "duration", "period")):
            self.refuse(~missing, _DATES, TypeError)
        if values.dtype.kind not in "biufc" and values.dtype.name != "bfloat16":
            values = np.where(missing, np.nan, values.astype(object))
            try:
                values = values.astype(float)
            except (TypeError, ValueError):
                bad = ~np.array(list(map(_parses, values)))
                self.refuse(bad, f"it is not a number. {self._advice(int(np.argmax(bad)), values)}", TypeError)
        is_nan = np.isnan(values)
        advice = "So is the whole column: leave that out." if is_nan.all() else "Fill it, or drop the row."
        self.refuse(is_nan & needed, f"it is missing (NaN). {advice}")
        self.refuse(np.isinf(values) & needed, "it is infinite. Replace it, or drop the row.")
        return values

    def _advice(self, row: int, values: Any) -> str:
        """Advice on the text in `row` that is not a number, based on the most likely cause."""
        text, name = str(values[row]), self.name or ""
        if separator := next((mark for mark in ";\t|" if mark in text and mark in name), None):
            return f"It looks like a whole line of the file: read that with the separator {separator!r}."
        if _WRITTEN_NUMBER.fullmatch(text):
            return "Tell the file's reader its decimal and thousands marks, and remove any sign of a unit."
        if row < _HEADING_ROWS < len(values) and all(map(_parses, values[_HEADING_ROWS:])):
            return "Correct it; or if it belongs to a title or a row of units, skip that row when you read the file."
        if self.argument != "X":
            return "Correct it or drop the row. Labels have to be coded as integers from 0."
        cast = "astype('category')" if self._is_pandas else "cast(pl.Categorical)"
        return f"Correct it or drop the row; or, if the column holds categories, use `.{cast}`."

    def holds_text(self) -> bool:
        """Whether most filled cells hold words, not numbers. Raises if the words are too varied to be categories."""
        values = self._values()
        if values.dtype.kind not in "OUT":
            return False
        counts = collections.Counter(value for value in values if isinstance(value, str))
        words = {text: n for text, n in counts.items() if not (_parses(text) or _WRITTEN_NUMBER.fullmatch(text))}
        filled = len(values) - self.missing().sum()
        if 2 * sum(words.values()) <= filled:
            return False
        if 2 * sum(count == 1 for count in counts.values()) > filled:
            row = int(np.argmax([isinstance(value, str) for value in values]))
            problem = (
                "most rows have a text of their own, as names and dates do, so the column is not taken for categories."
            )
            is_line = any(mark in (self.name or "") for mark in ";\t|")
            advice = self._advice(row, values) if is_line else "Drop it, convert it, or give it a categorical dtype."
            self.refuse(np.arange(len(values)) == row, f"{problem} {advice}", TypeError)
        return True

    def declared_levels(self) -> list[Hashable]:
        """The levels that the dtype lists, whether or not they occur."""
        return list(self.series.dtype.categories) if str(self.series.dtype).startswith(("category", "Enum")) else []

    def levels(self) -> tuple[list[Hashable], Any]:
        """The levels that occur, in the dtype's order or else sorted, and each row's index into them."""
        series = self.series
        self.refuse(self.missing(), "it is missing (NaN). Give it a level of its own, or drop the row.")
        if self._is_pandas:
            plain = series.astype(object) if str(series.dtype).startswith("dictionary") else series
            used = plain.astype("category").cat.remove_unused_categories().cat
            return used.categories.tolist(), np.asarray(used.codes, np.int32)
        levels = series.unique()
        levels = levels.sort().to_list() if str(series.dtype).startswith("Enum") else sorted(levels.to_list())
        codes = {level: code for code, level in enumerate(levels)}
        return levels, np.fromiter(map(codes.__getitem__, series.to_list()), np.int32, len(series))


def _parses(value: Any) -> bool:
    """Whether `float` accepts `value`."""
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
