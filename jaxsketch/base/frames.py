"""Read pandas and polars frames on the host, as numbers and one-hot blocks with names. Neither library is imported."""

import collections
import unicodedata
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.base.flaws import warn

_SPARSE_SHARE = 0.1  # Of nonzeros, below which a table is held sparse: a scattered entry costs about eight dense ones.


class Column(NamedTuple):
    name: str
    levels: tuple[Hashable, ...] | None = None
    """For a categorical column, those that the fit saw."""
    dropped: int = 0
    """How many of the first have no coefficient."""

    @property
    def features(self) -> list[str]:
        return (
            [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels[self.dropped :]]
        )


Schema = tuple[Column, ...]


class Entries(NamedTuple):
    """A matrix by its nonzeros, in order of their rows."""

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int]


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") and any(hasattr(type(value), name) for name in ("iloc", "get_columns"))


def _series(frame: Any) -> dict[str, Any]:
    names, counts = [], collections.Counter[str]()
    for name in map(str, frame.columns):  # pandas allows a name twice.
        names.append(f"{name}.{counts[name]}" if counts[name] else name)
        counts[name] += 1
    return dict(
        zip(
            names,
            frame.get_columns() if hasattr(type(frame), "get_columns") else (s for _, s in frame.items()),
            strict=True,
        )
    )


def _is_categorical(series: Any) -> bool:
    return str(series.dtype).startswith(("category", "Categorical", "Enum"))


def _refuse(series: Any, name: str, bad: Any, problem: str, error: type = ValueError) -> None:
    """Name the first row that is `bad`, by its position and by any other label that it has."""
    if not np.any(bad):
        return
    row = int(np.argmax(bad))
    label = series.index[row] if hasattr(series, "iloc") else row
    value = series.iloc[row] if hasattr(series, "iloc") else series[row]
    where = f"row {row}" + ("" if str(label) == str(row) else f" (index {label})")
    raise error(f"`X` has {repr(value) if isinstance(value, str) else value} in column {name!r}, {where}: {problem}")


def _missing(series: Any) -> Any:
    return np.asarray(series.isna() if hasattr(series, "isna") else series.is_null())


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _numbers(series: Any, name: str) -> Any:
    kind, missing = str(series.dtype).lower(), _missing(series)
    if kind.startswith(("date", "time", "duration", "period")):
        advice = "dates and durations have no one unit. Convert the column to a number, such as days since a start."
        _refuse(series, name, ~missing, advice, TypeError)
    _refuse(series, name, missing, "it is missing (NaN). Fill it, or drop the row.")
    values = series.to_numpy()
    if values.dtype.kind not in "biuf":
        parsed = np.array([_parses(value) for value in values], bool)
        cast_to = "astype('category')" if hasattr(series, "iloc") else "cast(pl.Categorical)"
        advice = f"it is not a number. Convert the column to numbers or, if it holds categories, use `.{cast_to}`."
        _refuse(series, name, ~parsed, advice, TypeError)
        values = values.astype(float)
    _refuse(series, name, ~np.isfinite(values), "it is NaN or infinite. Fill it, or drop the row.")
    return values


def _codes(series: Any, name: str) -> tuple[list[Hashable], Any]:
    """The levels that occur, in the column's own order if it has one, and each row's index into them."""
    _refuse(series, name, _missing(series), "it is missing (NaN). Give it a level of its own, or drop the row.")
    if hasattr(series, "iloc"):
        used = series.astype("category").cat.remove_unused_categories().cat
        return used.categories.tolist(), np.asarray(used.codes, np.int32)
    levels = series.unique()
    levels = levels.sort().to_list() if str(series.dtype).startswith("Enum") else sorted(levels.to_list())
    known = {level: code for code, level in enumerate(levels)}
    return levels, np.fromiter(map(known.__getitem__, series.to_list()), np.int32, len(series))


def _flag_misspellings(name: str, levels: list[Hashable]) -> None:
    seen: dict[str, Hashable] = {}
    for level in levels:
        plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".\0")
        if (other := seen.setdefault(plain, level)) != level:
            warn(f"Column {name!r} of `X` has both {other!r} and {level!r}, which are fitted as different levels.")
            return


def learn_schema(frame: Any, intercept: bool) -> Schema:
    def describe(name: str, series: Any) -> Column:
        if not _is_categorical(series):
            return Column(name)
        levels = _codes(series, name)[0]
        _flag_misspellings(name, levels)
        return Column(name, tuple(levels), int(intercept))

    return tuple(describe(name, series) for name, series in _series(frame).items())


def _matched(frame: Any, schema: Schema) -> list[Any]:
    given, names = _series(frame), [column.name for column in schema]
    if absent := [name for name in names if name not in given]:
        if len(given) != len(names):
            raise ValueError(f"`X` lacks the fit's columns {absent}.")
        warn(f"`X` lacks the fit's columns {absent}, so its columns {list(given)} are taken by position.")
        return list(given.values())
    return [given[name] for name in names]


def _block(series: Any, column: Column) -> tuple[Any, Any]:
    """For each row, one value and its place in the block."""
    if column.levels is None:
        return _numbers(series, column.name), np.zeros(len(series), np.int32)
    levels, codes = _codes(series, column.name)
    known = {str(level): code for code, level in enumerate(column.levels)} | {
        level: code for code, level in enumerate(column.levels)
    }
    places = np.array([known.get(level, known.get(str(level), -1)) for level in levels], np.int32)[codes]
    _refuse(series, column.name, places < 0, "the fit did not see this level.")
    return places >= column.dropped, np.maximum(places - column.dropped, 0)


def encode(frame: Any, schema: Schema) -> Any:
    """A NumPy matrix, or its `Entries` if wide one-hot blocks leave it mostly zero."""
    blocks = [(column, *_block(series, column)) for series, column in zip(_matched(frame, schema), schema, strict=True)]
    blocks = [block for block in blocks if block[0].features]
    if not blocks:
        raise ValueError("`X` must have a column of numbers, or one with two levels.")
    starts = np.cumsum([0, *(len(column.features) for column, _, _ in blocks)])
    floats = [values.dtype for column, values, _ in blocks if column.levels is None]
    dtype = np.float32 if floats and all(dtype == np.float32 for dtype in floats) else np.float64
    values = np.stack([values for _, values, _ in blocks], axis=1, dtype=dtype)
    if starts[-1] == len(blocks):
        return values
    places = np.stack([start + places for start, (_, _, places) in zip(starts, blocks, strict=False)], axis=1)
    if len(blocks) < _SPARSE_SHARE * starts[-1]:
        rows, slots = np.nonzero(values)
        return Entries(
            values[rows, slots],
            rows.astype(np.int32),
            places[rows, slots].astype(np.int32),
            (len(values), int(starts[-1])),
        )
    dense = np.zeros((len(values), starts[-1]), dtype)
    np.put_along_axis(dense, places, values, axis=1)
    return dense


def as_numbers(frame: Any, name: str) -> Any:
    """Where a frame stands for a plain matrix. Missing entries become NaN, for the usual check to find."""

    def convert(label: str, series: Any) -> Any:
        missing = _missing(series)
        if not missing.any() and series.to_numpy().dtype.kind in "biuf":
            return series.to_numpy()
        values = np.full(len(series), np.nan)
        try:
            values[~missing] = _numbers(series.dropna() if hasattr(series, "iloc") else series.drop_nulls(), label)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("`X`", f"`{name}`", 1)) from None
        return values

    pairs = frame.items() if hasattr(type(frame), "items") else zip(frame.columns, frame.get_columns(), strict=True)
    columns = [convert(str(label), series) for label, series in pairs]
    return np.stack(columns, axis=1) if columns else np.zeros((len(frame), 0))


def check_alignment(X: Any, **columns: Any) -> None:
    """Rows are paired by position, which pandas users may not expect."""
    for name, column in columns.items():
        if not (hasattr(type(X), "iloc") and hasattr(type(column), "iloc")) or len(X) != len(column):
            continue
        if not X.index.equals(column.index) and X.index.isin(column.index).all():
            advice = f"Rows are paired by position: use `{name}.loc[X.index]`."
            warn(f"`X` and `{name}` have the same index in another order. {advice}")
