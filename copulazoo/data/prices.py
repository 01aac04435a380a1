"""One file in, one clean table of series out, with a record of what was done to it."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from copulazoo.data import layout as layouts
from copulazoo.data.cells import read_cells
from copulazoo.data.dates import read_dates
from copulazoo.data.layout import Column, Layout
from copulazoo.data.numbers import evident_mark, is_missing, read_number
from copulazoo.errors import InputError


@dataclass(frozen=True)
class Dialect:
    """The user's answers to what a file may leave ambiguous."""

    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Reading:
    """A file's series, the columns that they came from, and the rows dropped, by reason."""

    path: Path
    form: str
    table: pd.DataFrame
    sources: list[str]
    dropped: dict[str, int]

    @property
    def dated(self) -> bool:
        """Whether the file has dates."""
        return isinstance(self.table.index, pd.DatetimeIndex)


def read_prices(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read prices from a CSV, TSV, xlsx or Parquet file, as its vendor wrote it.

    Parameters
    ----------
    path
        The file.
    column
        The title of a column, or several. By default the adjusted close, else the close, else
        every column of numbers.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, needed only where the dates allow more than one.
    decimal
        ``"."`` or ``","``, needed only where every number allows both.
    encoding
        The text's encoding, if it is not UTF-8, UTF-16, CP949, GBK or Windows-1252.

    Returns
    -------
    pandas.DataFrame
        Dates ascending, a column a series, without the rows that have no value at all. A series
        is named after its column or, where that only says "Close", its ticker or its file.
        ``attrs["dropped"]`` counts the rows dropped, by reason.

    Raises
    ------
    InputError
        With the file, the line and the remedy, if the file is damaged or ambiguous.
    """
    reading = read_file(
        Path(path),
        [column] if isinstance(column, str) else column,
        Dialect(date_order, decimal, encoding),
    )
    reading.table.attrs["dropped"] = reading.dropped
    return reading.table


def read_file(
    path: Path, columns: Sequence[str] | None, dialect: Dialect, optional: bool = False
) -> Reading:
    """Read one file. With `optional`, the names of columns that it lacks are passed over."""
    try:
        grid, form = read_cells(path, dialect.encoding)
        layout = layouts.find_layout(grid)
        chosen = _choose(layout, columns, optional, path.stem)
        mark = _decimal_mark(layout, chosen, dialect.decimal, form)
        table = pd.DataFrame(
            np.column_stack([_values(layout, c, mark) for c in chosen]),
            columns=_names(chosen, path.stem),
        )
        dropped = Counter({"titles or notes": layout.skipped})
        table = _index_by_date(table, layout, dialect.date_order, dropped)
        if table.empty:
            raise InputError(f"The column {chosen[0].label!r} has no values.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Reading(path, form, table, [c.label for c in chosen], dict(+dropped))


def _choose(layout: Layout, names: Sequence[str] | None, optional: bool, stem: str) -> list[Column]:
    chosen, defaults = [], layouts.price_columns(layout)
    titles = ", ".join(c.label for c in layout.columns)
    for name in names or ():
        found = layouts.named_columns(layout, name) or (
            defaults if name == stem and len(defaults) == 1 else []
        )
        if len({c.label for c in found}) < len(found):
            raise InputError(f"More than one column is called {name!r}; rename one.")
        if not found and not optional:
            raise InputError(f"There is no column {name!r}. The columns are {titles}.")
        chosen += found
    if not (chosen := chosen or defaults):
        raise InputError(
            f"No column looks like prices. Choose among {titles or 'them'} with --columns."
        )
    return list(dict.fromkeys(chosen))


def _names(chosen: list[Column], stem: str) -> list[str]:
    names = []
    for column in chosen:
        vague = not column.title or layouts.close_rank(column.title) is not None
        names.append(column.ticker or (stem if vague else column.title))
    if len(set(names)) < len(names):
        names = [column.label for column in chosen]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is called {repeated[0]!r}; rename one.")
    return names


def _decimal_mark(layout: Layout, chosen: list[Column], given: str | None, form: str) -> str:
    if given not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {given!r}.")
    for columns in (chosen, layout.columns):
        given = given or evident_mark(cell for c in columns for cell in layout.cells(c.position))
    if given:
        return given
    for column in chosen:
        for (line, _), cell in zip(layout.body, layout.cells(column.position), strict=True):
            point, comma = (read_number(cell, mark) for mark in ".,")
            if not is_missing(cell) and point != comma and not form.endswith("','"):
                raise InputError(
                    f"Line {line}: {cell!r} is ambiguous; it may be {point:g} or {comma:g}. Say "
                    "which with --decimal . or --decimal ,"
                )
    return "."  # a file that separates fields by commas does not use them for decimals unmarked


def _values(layout: Layout, column: Column, mark: str) -> np.ndarray:
    cells = layout.cells(column.position)
    values = [read_number(cell, mark) for cell in cells]
    if None in values:
        at = values.index(None)
        raise InputError(
            f"Line {layout.body[at][0]}, column {column.label!r}: {cells[at]!r} is not a number "
            "like the others. Correct it, or empty the cell if the value is missing."
        )
    return np.array(values, dtype=float)


def _index_by_date(
    table: pd.DataFrame, layout: Layout, order: str | None, dropped: Counter[str]
) -> pd.DataFrame:
    present = table.notna().any(axis=1).to_numpy()
    dropped["no value"] += int((~present).sum())
    table = table[present]
    if layout.date is None or table.empty:
        return table
    lines = np.array([line for line, _ in layout.body])[present]
    dates = read_dates(
        [cell for cell, keep in zip(layout.cells(layout.date), present, strict=True) if keep],
        lines.tolist(),
        order,
    )
    if (
        dates.normalize().nunique() == dates.nunique()
    ):  # daily data, so the time of day says nothing
        dates = dates.normalize()
    table = table.set_axis(dates.rename("date"))
    repeated = table.reset_index(allow_duplicates=True).duplicated().to_numpy()
    dropped["repeated"] += int(repeated.sum())
    table, lines = table[~repeated], lines[~repeated]
    if table.index.has_duplicates:
        date = table.index[table.index.duplicated()][0]
        first, second = lines[table.index == date][:2]
        several = layouts.symbol_column(layout) is not None
        remedy = (
            "Give each instrument its own file or column." if several else "Remove the wrong one."
        )
        raise InputError(
            f"Lines {first} and {second} repeat the date {date:%Y-%m-%d} with different values. "
            f"{remedy}"
        )
    return table.sort_index()
