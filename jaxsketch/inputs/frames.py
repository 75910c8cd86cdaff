"""Read pandas and polars frames on the host, as numbers and one-hot blocks with names. Neither library is imported."""

import itertools
import unicodedata
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch.base import is_traced, warn
from jaxsketch.inputs.cells import Cells
from jaxsketch.inputs.entries import Entries

# The fraction of nonzeros below which a table is stored sparse. A sparse entry costs about eight dense ones.
_SPARSE_FRACTION = 0.1


class Column(NamedTuple):
    """How a fit has read one column of a frame."""

    name: str
    levels: tuple[Hashable, ...] | None = None
    """For a categorical column, the levels that the fit saw."""
    dropped: int = 0
    """How many of the first levels have no coefficient."""
    absent: tuple[Hashable, ...] = ()
    """The levels that the column's dtype declared, and that no row had."""

    @property
    def features(self) -> list[str]:
        """The names of the column's coefficients."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.dropped :]]


Schema = tuple[Column, ...]
"""How a fit reads a frame: one `Column` for each of the frame's columns."""


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") and any(hasattr(type(value), name) for name in ("iloc", "get_columns"))


def is_series(value: Any) -> bool:
    return hasattr(type(value), "to_numpy") and len(getattr(value, "shape", ())) == 1 and hasattr(value, "is_unique")


def columns_of(frame: Any, argument: str = "X") -> dict[str, Cells]:
    """The columns of a frame, or a series alone, by unique names. In pandas a second `u` becomes `u.1`."""
    if is_series(frame):
        return {str(frame.name): Cells(frame, argument, str(frame.name) if frame.name else None)}
    given, columns = list(map(str, frame.columns)), {}
    every_series = frame.get_columns() if hasattr(type(frame), "get_columns") else (s for _, s in frame.items())
    for name, series in zip(given, every_series, strict=True):
        if name in columns:
            numbered = (f"{name}.{count}" for count in itertools.count(1))
            name = next(other for other in numbered if other not in columns and other not in given)
        columns[name] = Cells(series, argument, name)
    return columns


def _warn_of_misspellings(name: str, levels: list[Hashable]) -> None:
    """Warn if two levels of a column differ only in case, spacing, Unicode form or a final full stop."""
    seen: dict[str, Hashable] = {}
    for level in levels:
        plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".\0")
        if (other := seen.setdefault(plain, level)) != level:
            warn(f"Column {name!r} of `X` has both {other!r} and {level!r}, which are fitted as different levels.")
            return


def learn_schema(frame: Any, intercept: bool) -> Schema:
    """The schema for reading `frame` and later frames.

    With an `intercept`, the first level of each categorical column gets no coefficient.
    """

    def describe(name: str, cells: Cells) -> Column:
        if not (cells.is_categorical or cells.holds_text()):
            return Column(name)
        levels = cells.levels()[0]
        _warn_of_misspellings(name, levels)
        seen = set(levels)
        absent = tuple(level for level in cells.declared_levels() if level not in seen)
        return Column(name, tuple(levels), int(intercept), absent)

    return tuple(describe(name, cells) for name, cells in columns_of(frame).items())


def _matched(frame: Any, schema: Schema) -> list[Cells]:
    """The frame's columns in the schema's order: matched by name, or failing that, by position with a warning."""
    given, names = columns_of(frame), [column.name for column in schema]
    if absent := [name for name in names if name not in given]:
        if len(given) != len(names):
            raise ValueError(f"`X` lacks the fit's columns {absent}.")
        warn(f"`X` lacks the fit's columns {absent}, so its columns {list(given)} are taken by position.")
        return list(given.values())
    return [given[name] for name in names]


def _block(cells: Cells, column: Column, allow_new_levels: bool) -> tuple[Any, Any]:
    """Encode one column as two vectors: each row's value, and the index of the column's feature that gets it.

    For a categorical column the value is True, or False where the row's level has no coefficient.
    """
    if column.levels is None:
        return cells.numbers(), np.zeros(len(cells.series), np.int32)
    levels, codes = cells.levels()
    known: dict[Hashable, int] = {str(level): code for code, level in enumerate(column.levels)}
    known |= {level: code for code, level in enumerate(column.levels)}
    places = np.array([known.get(level, known.get(str(level), -1)) for level in levels], np.int32)
    if not allow_new_levels:
        cells.refuse(places[codes] < 0, "the fit did not see this level.")
    if new := [level for level, place in zip(levels, places, strict=True) if place < 0 and level not in column.absent]:
        warn(f"Column {column.name!r} of `X` has levels that the fit did not see, and that get no effect: {new[:5]}.")
    return places[codes] >= column.dropped, np.maximum(places[codes] - column.dropped, 0)


def encode(frame: Any, schema: Schema, *, allow_new_levels: bool = False) -> Any:
    """The frame as a NumPy matrix, or as `Entries` if wide one-hot blocks leave the matrix mostly zero.

    A level that the schema lacks is an error, or with `allow_new_levels`, a row of zeros in its block.
    """
    pairs = zip(_matched(frame, schema), schema, strict=True)
    blocks = [(column, *_block(cells, column, allow_new_levels)) for cells, column in pairs]
    blocks = [block for block in blocks if block[0].features]
    if not blocks:
        raise ValueError(
            f"`X` must have a column of numbers, or one with two levels; got {len(frame)} rows of the columns "
            f"{[column.name for column in schema]}. If a file was read as one column, check its separator."
        )
    starts = np.cumsum([0, *(len(column.features) for column, _, _ in blocks)])
    floats = [values.dtype for column, values, _ in blocks if column.levels is None]
    dtype = np.float32 if floats and all(dtype == np.float32 for dtype in floats) else np.float64
    values = np.stack([values for _, values, _ in blocks], axis=1, dtype=dtype)
    if starts[-1] == len(blocks):
        return values
    places = np.stack([start + places for start, (_, _, places) in zip(starts, blocks, strict=False)], axis=1)
    shape = len(values), int(starts[-1])
    if len(blocks) < _SPARSE_FRACTION * starts[-1]:
        rows, slots = np.nonzero(values)
        return Entries(values[rows, slots], rows.astype(np.int32), places[rows, slots].astype(np.int32), shape)
    dense = np.zeros(shape, dtype)
    np.put_along_axis(dense, places, values, axis=1)
    return dense


def as_numbers(frame: Any, name: str) -> Any:
    """A frame of numbers as a NumPy matrix. Missing entries become NaN, for a later check of finiteness to find."""
    columns = [cells.numbers(may_be_nan=True) for cells in columns_of(frame, name).values()]
    return np.stack(columns, axis=1) if columns else np.zeros((len(frame), 0))


def as_column(value: Any, name: str, weights: Any = None, *, may_be_nan: bool = False) -> Any:
    """A series, list or vector as NumPy numbers, or an error that names its first bad cell.

    A row whose entry in `weights` is zero may be missing. Whatever is not one column on the host is returned as it is.
    """
    if is_series(value) or (is_frame(value) and len(value.columns) == 1):
        (cells,) = columns_of(value, name).values()
    elif type(value) is np.ndarray and value.ndim == 1:
        cells = Cells(value, name)
    elif isinstance(value, list) and value and all(cell is None or np.isscalar(cell) for cell in value):
        cells = Cells(np.array(value, object if any(isinstance(cell, str) for cell in value) else None), name)
    else:
        return value
    if weights is None:
        return cells.numbers(may_be_nan)
    known = not (isinstance(weights, jax.Array) or is_traced(weights)) and np.shape(weights) == (len(cells.series),)
    return cells.numbers(np.asarray(weights) == 0 if known else True)


def check_alignment(X: Any, **columns: Any) -> None:
    """Warn if a pandas column has the index of `X` in another order, since the solvers pair rows by position."""
    for name, column in columns.items():
        if not (hasattr(type(X), "iloc") and hasattr(type(column), "iloc")) or len(X) != len(column):
            continue
        if not X.index.equals(column.index) and X.index.isin(column.index).all():
            advice = f"Rows are paired by position: use `{name}.loc[X.index]`."
            warn(f"`X` and `{name}` have the same index in another order. {advice}")
