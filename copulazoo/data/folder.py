"""A folder of results that belongs to one run, so that the run can be taken up again.

Its file ``run.json`` records the settings and a fingerprint of the data. A run with the same
record may use what is there and add what is missing. Any other run is refused, so earlier results
are never mixed with new ones, nor overwritten.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import pandas as pd

from copulazoo._version import __version__
from copulazoo.data.writing import write_text
from copulazoo.errors import InputError

FORMAT_VERSION = 1
RECORD = "run.json"
_LIBRARIES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "numba", "arch")


def fingerprint(table: pd.DataFrame) -> str:
    """Return a digest of a table's names, dates and values, but for their last digits."""
    return hashlib.sha256(
        table.to_csv(float_format="%.9g", lineterminator="\n").encode()
    ).hexdigest()


def versions() -> dict[str, str]:
    """Return the versions on which a run's numbers depend."""
    ours = {"copulazoo": __version__, "python": python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def read_json(path: Path) -> Any:
    """Read a file that `write_json` wrote."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from None


def write_json(path: Path, content: Any) -> None:
    """Write JSON atomically."""
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    """Return the record of the run in a folder."""
    if not (folder / RECORD).is_file():
        raise InputError(f"{folder} holds no run: it has no {RECORD}. Give the folder of --out.")
    record = read_json(folder / RECORD)
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError(f"{folder / RECORD} was not written by copulazoo.")
    if record["format"] > FORMAT_VERSION:
        raise InputError(
            f"{folder / RECORD} has the newer format {record['format']}, and this copulazoo reads "
            f"up to {FORMAT_VERSION}. Upgrade copulazoo."
        )
    if not isinstance(record.get("settings"), dict):
        raise InputError(f"{folder / RECORD} is damaged: it has no settings.")
    return record


def new_record(settings: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Return the record of a run that begins now."""
    return {"format": FORMAT_VERSION, "settings": dict(settings), "versions": versions(), **more}


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    """Write a run's record."""
    write_json(folder / RECORD, record)


def claim(
    folder: Path, settings: Mapping[str, Any], outputs: Sequence[str]
) -> dict[str, Any] | None:
    """Return the record of the same run, or None if the folder is free for a new one.

    `outputs` are patterns for the files that the run will write.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    if not (folder / RECORD).exists():
        if taken := next((path for pattern in outputs for path in folder.glob(pattern)), None):
            raise InputError(f"{taken} would be overwritten. Choose another folder with --out.")
        return None
    record, wanted = read_record(folder), json.loads(json.dumps(settings))
    for key, value in wanted.items():
        if (earlier := record["settings"].get(key)) != value:
            what = (
                "other data" if key == "data" else f"other settings ({key}: {earlier}, not {value})"
            )
            raise InputError(
                f"{folder} holds the results of {what}. Choose another folder with --out, or "
                "remove this one."
            )
    return record
