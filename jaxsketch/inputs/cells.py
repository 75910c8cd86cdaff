"""Read one column of a table on the host, and name the first cell that cannot be used."""

import collections
import re
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

# Text that a person would call a number, such as "1,200", "0,5", "$30" or "12 %", though Python would not.
_WRITTEN_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'\s]*[%€£)]?\s*")
# The start of a date as people write it: "2024-03-05", "5/3/24", "05.03.2024", "5 Mar 2024" or "March 5, 2024".
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WRITTEN_DATE = re.compile(
    rf"\s*(\d{{4}}[-/.]\d\d?[-/.]\d|\d\d?[-/]\d\d?[-/]\d\d|\d\d?\.\d\d?\.\d{{4}}"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d|{_MONTH} \d\d?,? \d{{4}})",
    re.IGNORECASE,
)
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

    @property
    def is_numeric(self) -> bool:
        """Whether the column has a dtype of integers or floats."""
        return str(self.series.dtype).lower().startswith(("int", "uint", "float", "double"))

    def _values(self) -> Any:
        return self.series if isinstance(self.series, np.ndarray) else self.series.to_numpy()

    def missing(self) -> Any:
        """For each row, whether pandas or polars marks its cell as missing."""
        if isinstance(self.series, np.ndarray):
            return np.zeros(len(self.series), bool)  # NumPy marks nothing as missing, and converts None to NaN.
        return np.asarray(self.series.isna() if self._is_pandas else self.series.is_null())

    def _parsed(self, texts: list[str]) -> Any:
        """Each text as the frame's own library reads it, or NaN if it is no number. NumPy's text is never read."""
        if isinstance(self.series, np.ndarray):
            return np.full(len(texts), np.nan)
        if self._is_pandas:
            return sys.modules["pandas"].to_numeric(np.array(texts, object), errors="coerce").astype(float)
        return type(self.series)(texts, dtype=str).str.strip_chars().cast(float, strict=False).to_numpy()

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
            is_text = np.array([isinstance(value, str) for value in values], bool)
            self.refuse([hasattr(value, "timetuple") for value in values], _DATES, TypeError)
            values[is_text] = self._parsed(values[is_text].tolist())
            values = values.astype(float)
            if (bad := is_text & np.isnan(values)).any():
                self.refuse(bad, f"it is not a number. {self._advice(bad)}", TypeError)
        is_nan = np.isnan(values)
        advice = "So is the whole column: leave that out." if is_nan.all() else "Fill it, or drop the row."
        self.refuse(is_nan & needed, f"it is missing (NaN). {advice}")
        self.refuse(np.isinf(values) & needed, "it is infinite. Replace it, or drop the row.")
        return values

    def _advice(self, bad: Any) -> str:
        """Advice on the first of the `bad` rows, which hold text that is not a number, by its most likely cause."""
        text, name = str(self._values()[np.argmax(bad)]), self.name or ""
        if separator := next((mark for mark in ";\t|" if mark in text and mark in name), None):
            return f"It looks like a whole line of the file: read that with the separator {separator!r}."
        if isinstance(self.series, np.ndarray):
            return "Text in a list or a NumPy array is not parsed: convert it, or pass a frame."
        if _WRITTEN_DATE.match(text):
            return f"It looks like a date, and {_DATES} For one effect on each day, give it a categorical dtype."
        if _WRITTEN_NUMBER.fullmatch(text):
            return "Tell the file's reader its decimal and thousands marks, and remove any sign of a unit."
        if len(bad) > _HEADING_ROWS and not bad[_HEADING_ROWS:].any():
            return "Correct it; or if it belongs to a title or a row of units, skip that row when you read the file."
        if self.argument != "X":
            return "Correct it or drop the row. Labels have to be coded as integers from 0."
        cast = "astype('category')" if self._is_pandas else "cast(pl.Categorical)"
        return f"Correct it or drop the row; or, if the column holds categories, use `.{cast}`."

    def holds_text(self) -> bool:
        """Whether words, and not numbers or dates, are most of the filled cells and most of the distinct ones.

        It raises an error if the words are too varied to be categories.
        """
        values = self._values()
        if values.dtype.kind not in "OUT":
            return False
        counts = collections.Counter(value for value in values if isinstance(value, str))
        others = (text for text, number in zip(counts, self._parsed(list(counts)), strict=True) if np.isnan(number))
        words = [text for text in others if not (_WRITTEN_NUMBER.fullmatch(text) or _WRITTEN_DATE.match(text))]
        filled = len(values) - self.missing().sum()
        if 2 * sum(map(counts.get, words)) <= filled or 2 * len(words) <= len(counts):  # type: ignore[arg-type]
            return False
        if 2 * sum(count == 1 for count in counts.values()) > filled:
            is_text = np.array([isinstance(value, str) for value in values])
            problem = "most rows have a text of their own, as names do, so the column is not taken for categories."
            is_line = any(mark in (self.name or "") for mark in ";\t|")
            advice = self._advice(is_text) if is_line else "Drop it, convert it, or give it a categorical dtype."
            self.refuse(is_text, f"{problem} {advice}", TypeError)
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
