"""A file as a grid of cells, whatever its format, encoding and separator."""

import codecs
import csv
import io
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from copulazoo.errors import InputError

MAX_FILE_BYTES = 100 * 2**20
MAX_ROWS = 200_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ("cp949", "gb18030", "cp1252")
_KNOWN_WORDS = (
    "일자",
    "날짜",
    "종가",
    "시가",
    "지수",
    "코스",
    "삼성",
    "日期",
    "收盘",
    "时间",
    "指数",
    "沪深",
    "上证",
)

Grid = list[tuple[int, list[Any]]]
"""The rows that hold anything, each with its line number."""


def read_cells(path: Path, encoding: str | None) -> tuple[Grid, str]:
    """Return a file's cells, and a few words on its format."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"The file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB; keep only the "
            "columns needed."
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old Excel file (.xls); save it as .xlsx or CSV.")
    if content.startswith((b"PK\x03\x04", b"PAR1")):
        kind = "Parquet" if content.startswith(b"PAR1") else "xlsx"
        try:
            rows = list(
                enumerate(_parquet(content) if kind == "Parquet" else _workbook(content), 1)
            )
        except InputError:
            raise
        except Exception as error:  # the two libraries raise many kinds for a damaged file
            raise InputError(
                f"The file looks like {kind} but cannot be read as such ({error})."
            ) from None
    else:
        text, used = _decode(content, encoding)
        rows, separator = _split(text)
        kind = f"{used}, separated by {separator!r}"
    _check_length(len(rows))
    cleaned = [(line, [_clean(cell) for cell in row]) for line, row in rows]
    grid = [(line, row) for line, row in cleaned if any(cell != "" for cell in row)]
    if not grid:
        raise InputError("The file is empty.")
    return grid, kind


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS + 100:
        raise InputError(
            f"The file has more than the limit of {MAX_ROWS:,} rows; cut it or use a lower "
            "frequency."
        )


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None or pd.isna(cell) is True else cell
    cell = cell.replace("\ufeff", "").replace("\u200b", "").strip()
    if cell.startswith('="') and cell.endswith('"'):  # how a spreadsheet is told to keep text
        return cell[2:-1]
    return cell


def _parquet(content: bytes) -> list[list[Any]]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    _check_length(file.metadata.num_rows)
    frame = file.read().to_pandas()
    frame = (
        frame if frame.index.name is None and frame.index.dtype.kind == "i" else frame.reset_index()
    )
    header = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    return [[str(name) for name in row] for row in header] + frame.astype(
        object
    ).to_numpy().tolist()


def _workbook(content: bytes) -> list[list[Any]]:
    """Read the first sheet that has a table on it."""
    import openpyxl

    if (
        sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        > 5 * MAX_FILE_BYTES
    ):
        raise InputError(
            f"The workbook unpacks to more than the limit of {5 * MAX_FILE_BYTES // 2**20} MiB."
        )
    fallback: list[list[Any]] = []
    for sheet in openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True
    ).worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size
        rows = []
        for row in sheet.iter_rows(values_only=True):
            rows.append(list(row))
            _check_length(len(rows))
        if sum(any(cell is not None for cell in row) for row in rows) >= 10:
            return rows
        fallback = max(fallback, rows, key=len)
    return fallback


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 4:
        encoding = (
            "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
        )
    readings = {}
    for candidate in [encoding] if encoding else ["utf-8", *_LEGACY]:
        try:
            readings[candidate] = content.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}.") from None
        if candidate == "utf-8":
            break
    if not readings or "\0" in next(iter(readings.values())).rstrip("\0"):
        raise InputError(
            "The file is not text in a known encoding, nor xlsx or Parquet; name its encoding with "
            "--encoding."
        )
    best = next(iter(readings)) if len(readings) == 1 else _likeliest(content, readings)
    return readings[best].rstrip("\0\x1a"), best


def _likeliest(content: bytes, readings: dict[str, str]) -> str:
    """Choose among legacy encodings. They agree on digits, so only names depend on the choice."""
    known = {
        name: sum(word in text[:5000] for word in _KNOWN_WORDS) for name, text in readings.items()
    }
    if max(known.values()):
        return max(known, key=known.__getitem__)
    # Korean and Chinese take two high bytes a character; Western accents mostly stand alone.
    high = bytes(byte > 127 for byte in content[:5000])
    if "cp1252" in readings and b"\1\1\1" not in high:
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(content[:5000].rpartition(b"\n")[0], cp_isolation=list(readings)).best()
    return (
        guess.encoding if guess is not None and guess.encoding in readings else next(iter(readings))
    )


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Tell whether one title stands over numbers that have decimal commas."""
    titled = "," not in lines[0] and not lines[0][0].isdigit()
    return titled and all(
        line.strip().replace(",", "", 1).lstrip("-").isdigit() for line in lines[1:]
    )


def _split(text: str) -> tuple[Grid, str]:
    lines = io.StringIO(text.lstrip("\ufeff"), newline=None).readlines()
    _check_length(sum(bool(line.strip()) for line in lines))
    if lines and lines[0].strip().strip('"').lower().startswith("sep="):
        lines[0] = "\n"
    lines = [
        "\n" if line.startswith("#") and not any(c in line for c in ",;\t") else line
        for line in lines
    ]
    sample = [line for line in lines if line.strip()][:200]

    def width(separator: str) -> int:
        """Return the number of fields that most lines have."""
        counts = Counter(
            len(row) for row in csv.reader(sample, delimiter=separator, skipinitialspace=True)
        )
        return counts.most_common(1)[0][0] if counts else 0

    try:
        # The comma comes last, because beside another separator it belongs to the numbers.
        separator = next((s for s in "\t;|," if width(s) > 1), " " if width(" ") > 1 else ";")
        if separator == "," and width(",") == 2 and _is_one_column_with_commas(sample):
            separator = ";"
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(
            f"The file is not a table ({error}); is a quotation mark left open?"
        ) from None
    for line, row in rows[len(sample) // 20 + 3 :]:
        if any(cell.count("\n") > 2 for cell in row):
            raise InputError(f"A quotation mark is left open before line {line}.")
    return rows, separator
