"""Cells of text in rows and columns: what every file format is read into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..errors import InputError

MAX_CELLS = 100_000_000
MAX_COLUMNS = 20_000

# A number that a file stores as a number is written with an exponent, which no one puts after a
# thousands separator. So its point is never mistaken for one, whatever the text cells use.
STORED = "e0"

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Grid:
    """A file's cells, trimmed, and "" where a row has none."""

    columns: list[pa.Array]
    lengths: Rows  # how many cells each row was written with
    separator: str | None = None  # None where the format is not text
    guessed_encoding: str | None = None
    from_1904: bool = False  # whether a workbook counts its days from 1904
    was_turned: bool = False

    def row(self, index: int) -> list[str]:
        return [column[int(index)].as_py() for column in self.columns]

    @cached_property
    def reach(self) -> Rows:
        """For each row, how far its last cell with content lies."""
        reach = np.zeros(len(self.lengths), np.int64)
        for position, column in enumerate(self.columns, 1):
            reach[mask(pc.not_equal(column, ""))] = position
        return reach

    def part(self, start: int, stop: int) -> "Grid":
        """Some of the columns, as a grid of their own."""
        lengths = np.full(len(self.lengths), stop - start)
        return replace(self, columns=self.columns[start:stop], lengths=lengths)

    def turned(self, rows: Rows) -> "Grid":
        """Some of the rows, as the columns of a grid of their own."""
        width = len(self.columns)
        cells = pa.concat_arrays([column.take(rows) for column in self.columns])
        columns = [cells.take(np.arange(width) * len(rows) + n) for n in range(len(rows))]
        lengths = np.full(width, len(rows))
        return replace(self, columns=columns, lengths=lengths, separator=None, was_turned=True)


def grid_of(rows: Iterable[Sequence[str]]) -> Grid:
    """Gather rows of any lengths, a few at a time, as Python's strings are large."""
    chunks = []
    height = 0
    width = 0
    remaining = iter(rows)
    while chunk := list(islice(remaining, 256)):
        height = height + len(chunk)
        width = max(width, *map(len, chunk))
        check_shape(height, width)
        chunks.append(pa.array(chunk, pa.list_(pa.string())))
    if not chunks:
        return Grid([], np.zeros(0, np.int64))
    lists = pa.concat_arrays(chunks)
    chunks.clear()
    offsets = lists.offsets.to_numpy().astype(np.int64)
    lengths = np.diff(offsets)
    columns = [
        lists.values.take(pa.array(offsets[:-1] + position, mask=lengths <= position))
        for position in range(width)
    ]
    return Grid([pc.utf8_trim_whitespace(c.fill_null("")) for c in columns], lengths)


def check_shape(height: int, width: int) -> None:
    if width > MAX_COLUMNS or height * max(width, 1) > MAX_CELLS:
        raise InputError(
            f"The table is past the limit of {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. "
            "Save only the series and dates that you need."
        )


def mask(flags: pa.Array) -> NDArray[np.bool_]:
    return flags.to_numpy(zero_copy_only=False)


def spread(count: int, most: int = 200) -> Rows:
    """Positions that sample a column from end to end."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(np.int64))
