"""Dates as vendors and spreadsheets spell them.

01/02/03 has three readings. One order of day, month and year is chosen for a whole column: the
only one under which every cell is a date, or failing that the only one that makes a regular
series. If that leaves a choice, it is the user's.
"""

import datetime as dt
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from copulazoo.errors import InputError

ORDERS = ("ymd", "dmy", "mdy")
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz maa|apr avr abr|may mai mag mei|jun juin giu|jul juil lug"
    "|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|\s*\([^)]*\)$|\s*星期.$")
_TIME = re.compile(
    r"[t\s,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|[a-z]{3,4})?\s*(?:[+-]\d\d:?\d\d|[+-]\d\d)?$"
)
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)


def read_date(cell: Any, order: str, counts: bool = False) -> dt.datetime | None:
    """Return a cell's date and local time, or None. `counts` admits serial and Unix numbers."""
    if isinstance(cell, dt.date):
        return pd.Timestamp(cell).tz_localize(None).to_pydatetime(warn=False)
    if isinstance(cell, numbers.Real):
        cell = f"{float(cell):.15g}"
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", str(cell)).lower().lstrip("'"))
    if counts and re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + dt.timedelta(days=float(text.replace(",", ".")))
    if counts and re.fullmatch(r"\d{9,10}|\d{12,13}", text):
        return dt.datetime(1970, 1, 1) + dt.timedelta(
            seconds=int(text) / (1000 if len(text) > 10 else 1)
        )
    clock = (0, 0, 0)
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        text, clock = text[: time.start()], (hour, int(time[2]), int(time[3] or 0))
    fields = _fields(text, order)
    try:
        return dt.datetime(*fields, *clock) if fields and 1700 < fields[0] < 2200 else None
    except ValueError:
        return None


def _fields(text: str, order: str) -> tuple[int, int, int] | None:
    """Return the year, the month and the day."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return int(compact[1]), int(compact[2]), int(compact[3])
    if monthly := re.fullmatch(r"(\d{4})[-/m](\d\d?)", text):
        return int(monthly[1]), int(monthly[2]), 1
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    words = [
        word
        for word in re.findall(r"[a-z]+", plain)
        if word not in ("st", "nd", "rd", "th", "de", "of")
    ]
    digits = re.findall(r"\d+", text)
    if words:
        month = _MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3])
        if (
            month is None
            or len(words) > 1
            or not 0 < len(digits) < 3
            or (len(digits) == 1 and len(digits[0]) != 4)
        ):
            return None
        day, year = ["1", *digits][-2:]
        year, day = (day, year) if len(day) == 4 else (year, day)
        return _full_year(year), month, int(day)
    separated = re.fullmatch(
        r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}\.?|\d+ ?[年년] ?\d+ ?[月월] ?\d+ ?[日일]?", text
    )
    if not separated:
        return None
    if len(digits[0]) == 4 or not separated[1]:
        order = "ymd"
    by_letter = dict(zip(order, digits, strict=True))
    if len(by_letter["y"]) not in (2, 4) or len(by_letter["d"]) > 2:
        return None
    return _full_year(by_letter["y"]), int(by_letter["m"]), int(by_letter["d"])


def _full_year(year: str) -> int:
    return int(year) + (0 if len(year) > 2 else 2000 if int(year) < 60 else 1900)


def is_date(cell: Any, counts: bool = False) -> bool:
    """Tell whether a cell is a date in some order."""
    return any(read_date(cell, order, counts) for order in ORDERS)


def read_dates(cells: Sequence[Any], lines: Sequence[int], order: str | None) -> pd.DatetimeIndex:
    """Read a column in one order of day, month and year."""
    if order not in (None, *ORDERS):
        raise InputError(f"The date order is one of {', '.join(ORDERS)}, not {order!r}.")
    readings = {
        name: [read_date(cell, name, counts=True) for cell in cells]
        for name in ([order] if order else ORDERS)
    }
    complete = {tuple(dates): name for name, dates in readings.items() if None not in dates}
    if not complete:
        at = min(readings.values(), key=lambda dates: dates.count(None)).index(None)
        raise InputError(
            f"Line {lines[at]}: {cells[at]!r} is not a date like the others. Correct it or remove "
            "the line."
        )
    candidates = {name: pd.DatetimeIndex(dates) for dates, name in complete.items()}
    if len(candidates) > 1:
        regular = {name: dates for name, dates in candidates.items() if _is_regular(dates)}
        if len(regular) != 1:
            first, second, *_ = candidates.values()
            at = int(np.argmax(first != second))
            raise InputError(
                f"Line {lines[at]}: the date {cells[at]!r} is ambiguous; it may be "
                f"{first[at]:%d %B %Y} or {second[at]:%d %B %Y}. Say whether the day or the month "
                f"comes first with --date-order {' or '.join(candidates)}."
            )
        candidates = regular
    return next(iter(candidates.values()))


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    """Tell whether dates are many, in order, and without the leaps that a wrong order makes."""
    steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    in_order = np.all(steps >= 0) or np.all(steps <= 0)
    return bool(
        len(dates) > 12
        and in_order
        and np.abs(steps).max() <= 15 * max(np.median(np.abs(steps)), 1)
    )
