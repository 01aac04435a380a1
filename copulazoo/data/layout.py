"""Where the header, the dates and the prices are in a grid of cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from copulazoo.data.cells import Grid
from copulazoo.data.dates import is_date
from copulazoo.data.numbers import is_missing, is_number
from copulazoo.errors import InputError

# Column titles, without case, accents, punctuation or a bracketed unit. The best comes first.
_CLOSES = (
    "adjclose adjustedclose closeadj adjcloseprice adjustedcloseprice 수정종가 수정주가 复权收盘价",
    "close closelast closeprice closingprice closing 종가 收盘价 收盘 收盘点位 收盤價 終値 schluss "
    "schlusskurs cloture cierre",
    "last lastprice pxlast price value obsvalue rate 현재가 현재지수 最新价 zuletzt kurs dernier "
    "ultimo",
)
_NOT_PRICES = (
    "open high low volume vol change changepercent dividends stocksplits capitalgains openint "
    "turnover 시가 고가 저가 거래량 거래대금 대비 등락률 开盘价 最高价 最低价 开盘 最高 最低 "
    "成交量 成交金额 涨跌幅"
)
_DATES = (
    "date datetime time timestamp day observationdate tradedate timeperiod datum fecha data "
    "일자 날짜 일시 日期 交易日期 时间 日付"
)
_SYMBOLS = "ticker symbol 종목명 名称"
_COUNTERS = "index id no row n t obs unnamed0 번호 序号"


def key_of(title: str) -> str:
    """Reduce a column's title to what is compared."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", unicodedata.normalize("NFKD", title.lower()))
    return unicodedata.normalize("NFC", "".join(c for c in text if c.isalnum()))


def close_rank(title: str) -> int | None:
    """Return 0 for an adjusted close, 1 for a close, 2 for a vaguer word, and otherwise None."""
    return next(
        (rank for rank, words in enumerate(_CLOSES) if key_of(title) in words.split()), None
    )


@dataclass(frozen=True)
class Column:
    """A column. With several header rows, `title` is the field and `ticker` the instrument."""

    position: int
    title: str
    ticker: str = ""

    @property
    def label(self) -> str:
        """What messages call it."""
        return " ".join(filter(None, (self.title, self.ticker))) or f"column {self.position + 1}"


@dataclass(frozen=True)
class Layout:
    """The rows of data, padded to one width, and what their columns are."""

    body: Grid
    date: int | None
    columns: list[Column]
    skipped: int

    def cells(self, position: int) -> list[Any]:
        """Return a column's cells."""
        return [row[position] for _, row in self.body]


def find_layout(grid: Grid) -> Layout:
    """Tell the data from the titles above it and the notes below."""
    width = Counter(len(row) for _, row in grid).most_common(1)[0][0]
    widest = max(len(row) for _, row in grid)
    rows = [row + [""] * (widest - len(row)) for _, row in grid]
    date = _date_column(rows)

    def is_data(row: list[Any]) -> bool:
        if date is None:
            return any(map(is_number, row)) and not any(
                _is_text(c) for i, c in enumerate(row) if i in numeric
            )
        # A row of numbers whose date is damaged is data too, so that it is reported, not lost.
        return is_date(row[date], counts=True) or (
            bool(re.match(r"\d.*\d$", str(row[date]))) and any(map(is_number, row[date + 1 :]))
        )

    middle = rows[len(rows) // 4 :][:200]
    numeric = {
        i
        for i in range(widest)
        if 2 * sum(is_number(row[i]) for row in middle)
        > sum(not is_missing(row[i]) for row in middle)
    }
    first = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise InputError(
            "There are no rows of numbers. The file needs a column of prices, and best a column of "
            "dates."
        )
    if date is None and rows[first] == [
        str(i) for i in range(widest)
    ]:  # pandas's titles for an array
        first += 1
    last = next(i for i in range(len(rows) - 1, -1, -1) if is_data(rows[i]))
    header = _header(rows[:first], date, numeric)
    used = max((i + 1 for row in header for i, cell in enumerate(row) if cell != ""), default=width)
    body = [
        (line, row)
        for (line, _), row in zip(grid[first : last + 1], rows[first : last + 1], strict=True)
        if row not in header
    ]
    for line, row in body:
        if any(is_number(cell) for cell in row[used:]):
            raise InputError(
                f"Line {line} has more fields than the header. Is there a comma in a number that "
                "is not in quotes?"
            )
    columns = [_column(i, header) for i in range(used) if i != date]
    return Layout(body, date, columns, len(rows) - len(body) - len(header))


def _is_text(cell: Any) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _date_column(rows: list[list[Any]]) -> int | None:
    sample, found = rows[len(rows) // 4 :][:40], []
    for i in range(min(len(rows[0]), 50)):
        titled = any(key_of(str(row[i])) in _DATES.split() for row in rows[:30])
        if 2 * sum(is_date(row[i], counts=titled) for row in sample) > len(sample):
            found.append((not titled, i))
        elif titled and 2 * sum(_is_text(row[i]) for row in sample) > len(sample) and not found:
            example = sample[len(sample) // 2][i]
            if any(c.isdigit() for c in str(example)):
                raise InputError(
                    f"The dates, such as {example!r}, are in no known form; write them as "
                    "2024-01-31."
                )
    return min(found)[1] if found else None


def _header(above: list[list[Any]], date: int | None, numeric: set[int]) -> list[list[Any]]:
    """Return the header's rows: one, or those of a field and a ticker, as yfinance writes."""
    wanted = numeric - {date}
    titled = [
        row
        for row in above
        if 2 * sum(not is_missing(row[i]) for i in wanted) >= max(len(wanted), 1)
    ]
    stacked = len(titled) > 1 and (
        key_of(str(titled[-2][0])) in ("price", "ticker", "attributes", "") or titled[-1][0] == ""
    )
    if stacked and any(
        close_rank(str(cell)) is not None for row in titled[-2:] for cell in row[1:]
    ):
        return titled[-2:]
    named = [row for row in titled if date is not None and key_of(str(row[date])) in _DATES.split()]
    return (named or titled)[-1:]


def _column(position: int, header: list[list[Any]]) -> Column:
    if len(header) == 2 and not any(close_rank(str(cell)) is not None for cell in header[0][1:]):
        header = header[::-1]
    return Column(
        position,
        *(" ".join(str(row[position]).split()) for row in header or [[""] * (position + 1)]),
    )


def symbol_column(layout: Layout) -> int | None:
    """Return the position of a column that says which instrument a row is of."""
    return next((c.position for c in layout.columns if key_of(c.title) in _SYMBOLS.split()), None)


def price_columns(layout: Layout) -> list[Column]:
    """Return the best kind of close if the file has one, and otherwise every series in it."""
    numeric = [c for c in layout.columns if _mostly_numbers(layout.cells(c.position))]
    ranks = [rank for c in numeric if (rank := close_rank(c.title)) is not None]
    if ranks:
        return [c for c in numeric if close_rank(c.title) == min(ranks)]
    return [
        c
        for c in numeric
        if key_of(c.title) not in _NOT_PRICES.split() and not _is_counter(c, layout)
    ]


def _mostly_numbers(cells: Sequence[Any]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)][:100]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_counter(column: Column, layout: Layout) -> bool:
    cells = [str(cell) for cell in layout.cells(column.position)]
    titled = key_of(column.title) in ("", *_COUNTERS.split(), *_DATES.split())
    counting = (
        all(cell.isdigit() for cell in cells) and int(cells[-1]) - int(cells[0]) == len(cells) - 1
    )
    return titled and counting


def named_columns(layout: Layout, name: str) -> list[Column]:
    """Return the columns that a user's name refers to."""
    for same in (
        lambda text: text == name,
        lambda text: text.casefold() == name.strip().casefold(),
    ):
        by_ticker = [c for c in price_columns(layout) if c.ticker and same(c.ticker)]
        if found := by_ticker or [c for c in layout.columns if same(c.title) or same(c.label)]:
            return found
    return []
