"""Numbers as vendors and spreadsheets spell them.

"1,234" is one and a bit in Germany and over a thousand in Korea. The decimal mark is therefore
chosen for a whole file, from the cells that can be read only one way.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MISSING = {
    *(
        "",
        ".",
        "..",
        "-",
        "--",
        "\N{EN DASH}",
        "\N{EM DASH}",
        "?",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "nd",
        "null",
        "none",
    ),
    *("#n/a", "#n/a n/a", "#na", "<na>", "nat", "#value!", "#div/0!", "#ref!", "#num!", "#nv"),
}
_DECORATION = re.compile(r"^(?:[A-Z]{1,3}(?=[$¥\s]))?[$€£¥₩₹\\]?|[$€£¥₩₹원元%]$|(?<=\s)[A-Z]{3}$")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    """Tell whether a cell says that there is no value."""
    return isinstance(cell, str) and cell.lower() in MISSING


def read_number(cell: Any, mark: str) -> float | None:
    """Return a cell's value with this decimal mark: NaN if missing, and None if no number."""
    if not isinstance(cell, str):
        usable = (
            isinstance(cell, numbers.Real | Decimal)
            and not isinstance(cell, bool)
            and math.isfinite(cell)
        )
        return float(cell) if usable else None
    if is_missing(cell):
        return math.nan
    text, sign = cell, 1
    if not _PATTERNS[mark].fullmatch(text):
        text = (
            unicodedata.normalize("NFKC", cell)
            .replace("\N{MINUS SIGN}", "-")
            .replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
            .lstrip("'")
        )
        if text.startswith("(") and text.endswith(")"):
            text, sign = text[1:-1], -1
        elif text.startswith("-") or text.endswith("-"):
            text, sign = text.removeprefix("-") if text[0] == "-" else text[:-1], -1
        text = _DECORATION.sub("", text).strip()
        if not _PATTERNS[mark].fullmatch(text):
            return None
    value = sign * float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not is_missing(cell) and any(read_number(cell, mark) is not None for mark in ".,")


def evident_mark(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark that more cells demand, or None if every cell suits both."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = (read_number(cell, mark) is not None for mark in ".,")
            if point != comma:
                votes["." if point else ","] += 1
                if max(votes.values()) >= 50:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
