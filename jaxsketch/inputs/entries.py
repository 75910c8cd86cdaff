"""Sparse matrices on the host."""

from typing import Any, NamedTuple

import numpy as np


class Entries(NamedTuple):
    """A sparse matrix on the host: the value, row and column of each nonzero, sorted by row."""

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def dense(self, rows: Any, columns: Any) -> Any:
        """The dense matrix of these rows and columns, whose indices are sorted and distinct."""
        block = np.zeros((len(rows), len(columns)), self.dtype)
        kept = np.isin(self.rows, rows) & np.isin(self.columns, columns)
        places = np.searchsorted(rows, self.rows[kept]), np.searchsorted(columns, self.columns[kept])
        np.add.at(block, places, self.values[kept])
        return block

    def less(self, row: Any) -> "Entries":
        """The matrix with `row` subtracted from every row, which fills the columns where `row` is not zero."""
        every_row, filled, kept = np.arange(self.shape[0]), np.flatnonzero(row), row[self.columns] == 0
        block = self.dense(every_row, filled) - row[filled]
        added = block.ravel(), np.repeat(every_row, len(filled)), np.tile(filled, len(every_row))
        values, rows, columns = (np.concatenate([old[kept], new]) for old, new in zip(self[:3], added, strict=True))
        order = np.argsort(rows, kind="stable")
        return Entries(values[order], rows[order].astype(np.int32), columns[order].astype(np.int32), self.shape)


def as_entries(value: Any) -> Any:
    """A SciPy sparse matrix as `Entries`. Anything else is returned as it is."""
    if not hasattr(type(value), "tocsr") or len(value.shape) != 2:
        return value
    entries = value.tocsr().tocoo()
    return Entries(entries.data, entries.row.astype(np.int32), entries.col.astype(np.int32), entries.shape)
