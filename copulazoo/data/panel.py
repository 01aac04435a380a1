"""Several files as one table of returns, on the dates that they share.

Prices are aligned first and returns taken after, so each row's returns span the same days. With
`returns_first` each market's returns span its own trading days, as some papers have it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from copulazoo.data.dates import read_dates
from copulazoo.data.doubts import doubts, lag_hints, row_label
from copulazoo.data.prices import Dialect, Reading, read_file
from copulazoo.errors import InputError

INPUTS = ("prices", "returns", "uniform")
# What makes each unit a percentage, and whether it is of simple returns.
_UNITS = {
    "log-percent": (1, False),
    "log": (100, False),
    "percent": (1, True),
    "fraction": (100, True),
}


@dataclass(frozen=True)
class Selection:
    """What to take from the files."""

    input: str = "prices"
    columns: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    lag: tuple[str, ...] = ()
    dialect: Dialect = field(default_factory=Dialect)
    returns_first: bool = False


@dataclass(frozen=True)
class Panel:
    """Percentage log returns, or the values as given, with what was done and what is doubtful."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    source: str


def read_files(paths: Sequence[Path], selection: Selection) -> list[Reading]:
    """Read each file, and give the series distinct names."""
    names, several = list(selection.columns), len(paths) > 1
    if several and len(names) == len(paths):
        try:  # one name for each file, in order
            return _distinct(
                [
                    read_file(p, [name], selection.dialect)
                    for p, name in zip(paths, names, strict=True)
                ]
            )
        except InputError:
            pass  # not so; whatever else is wrong is met again below
    readings = [read_file(path, names, selection.dialect, optional=several) for path in paths]
    found = {
        word.casefold()
        for r in readings
        for source in (*r.sources, *r.table)
        for word in (source, *source.split())
    }
    if lacking := [name for name in names if name.casefold() not in found and several]:
        raise InputError(f"None of {', '.join(map(str, paths))} has a column {lacking[0]!r}.")
    return _distinct(readings)


def _distinct(readings: list[Reading]) -> list[Reading]:
    names = [name for reading in readings for name in reading.table]
    stems = {reading.path.stem for reading in readings}
    for number, reading in enumerate(readings, 1):
        mark = reading.path.stem if len(stems) == len(readings) else number
        reading.table.columns = [
            f"{name} ({mark})" if names.count(name) > 1 else name for name in reading.table
        ]
    return readings


def describe(reading: Reading) -> str:
    """Say in one line what was read."""
    series = ", ".join(
        n if n == s else f"{n} (from {s})"
        for n, s in zip(reading.table, reading.sources, strict=True)
    )
    dropped = "".join(f"; dropped {count} ({reason})" for reason, count in reading.dropped.items())
    return f"{reading.path}: {series}; {len(reading.table)} rows{span_of(reading.table)}{dropped}"


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Return each series' count, and its first and last value with their dates."""
    rows = {}
    for name, column in table.items():
        if (present := column.dropna()).size:
            ends = [x for at in (0, -1) for x in (row_label(present.index[at]), present.iloc[at])]
            rows[name] = [len(present), *ends]
    columns = ["rows", "from", "first", "to", "last"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("series")


def span_of(table: pd.DataFrame) -> str:
    """Say which dates a table covers, if it has any."""
    dated = isinstance(table.index, pd.DatetimeIndex) and len(table)
    return f", {table.index[0]:%Y-%m-%d} to {table.index[-1]:%Y-%m-%d}" if dated else ""


def make_panel(readings: Sequence[Reading], selection: Selection) -> Panel:
    """Align, cut, and turn prices into returns."""
    if selection.input not in INPUTS:
        raise InputError(f"--input is one of {', '.join(INPUTS)}, not {selection.input!r}.")
    files = " and ".join(str(reading.path) for reading in readings)
    if len(readings) > 1 and (undated := [r.path for r in readings if not r.dated]):
        raise InputError(
            f"{undated[0]} has no dates, so it cannot be aligned with another file. Put the series "
            "in one file."
        )
    notes = [describe(reading) for reading in readings]
    everything = _cut(
        pd.concat([reading.table for reading in readings], axis=1, sort=True), selection, files
    )
    warnings = []
    for reading in readings:
        for name in reading.table:
            warnings += doubts(everything[name].dropna(), selection.input, reading.path)
    if selection.input == "prices":
        everything = everything.where(everything > 0)
    if returns_first := selection.returns_first and selection.input == "prices":
        everything = everything.apply(lambda prices: 100 * np.log(prices.dropna()).diff())
        everything = _lagged(everything, selection.lag, notes)
    table = everything.dropna()
    if table.empty:
        spans = "; ".join(
            f"{name}{span_of(everything[[name]].dropna()) or ', no values'}" for name in everything
        )
        raise InputError(f"{files}: the series have no common dates ({spans}).")
    if lost := len(everything) - len(table):
        notes.append(f"Dropped {lost} dates on which not every series has a value.")
    if selection.input == "prices" and not returns_first:
        table = 100 * np.log(table).diff().iloc[1:]
    table = (table if returns_first else _lagged(table, selection.lag, notes)).dropna()
    notes.append(
        f"Using {len(table)} rows of "
        f"{'uniforms' if selection.input == 'uniform' else 'returns'}{span_of(table)}."
    )
    return Panel(table, notes, warnings + ([] if selection.lag else lag_hints(table)), files)


def in_log_percent(panel: Panel, kind: str, unit: str | None) -> Panel:
    """Return a panel in 100 times log returns, for work in which the unit matters."""
    if kind == "uniform" or (unit and (kind != "returns" or unit not in _UNITS)):
        raise InputError(
            f"This needs prices, or --input returns with a --unit among {', '.join(_UNITS)}."
        )
    if kind == "returns" and unit is None and panel.table.std().max() < 0.1:
        raise InputError(
            f"{panel.source}: the returns are too small to be percentages. Name their unit with "
            f"--unit: {', '.join(_UNITS)}."
        )
    factor, simple = _UNITS[unit or "log-percent"]
    if simple and (factor * panel.table <= -100).any(axis=None):
        raise InputError(
            f"{panel.source}: as --unit {unit}, some returns would lose everything or more."
        )
    table = factor * panel.table
    return replace(panel, table=100 * np.log1p(table / 100) if simple else table)


def _lagged(table: pd.DataFrame, names: Sequence[str], notes: list[str]) -> pd.DataFrame:
    for name in names:
        if name not in table:
            raise InputError(f"--lag names {name!r}, but the series are {', '.join(table)}.")
        table = table.assign(**{name: table[name].dropna().shift()})
        notes.append(f"Each date has the previous date's value of {name}.")
    return table


def _cut(table: pd.DataFrame, selection: Selection, files: str) -> pd.DataFrame:
    if not (selection.start or selection.end):
        return table
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{files} has no dates, so --start and --end cannot apply.")
    days = table.index.normalize()
    start = option_date("--start", selection.start, "-01-01") if selection.start else days[0]
    end = option_date("--end", selection.end, "-12-31") if selection.end else days[-1]
    if not (inside := (days >= start) & (days <= end)).any():
        raise InputError(
            f"{files}: no dates lie between --start and --end; the data have {len(table)} "
            f"rows{span_of(table)}."
        )
    return table[inside]


def option_date(option: str, text: str, rest_of_year: str = "-01-01") -> pd.Timestamp:
    """Read a date, or a year, from the command line."""
    try:
        return read_dates([text + rest_of_year if len(text) == 4 else text], [0], None)[0]
    except InputError:
        raise InputError(f"{option} takes a date such as 2010-01-31, not {text!r}.") from None
