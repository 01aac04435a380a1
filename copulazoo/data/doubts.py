"""Signs that a series is not what it was declared to be, or is a day out of step with another."""

from pathlib import Path

import numpy as np
import pandas as pd

from copulazoo.errors import InputError

_SPLITS = (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100, 1000)


def doubts(series: pd.Series, kind: str, path: Path) -> list[str]:
    """Describe what makes a series look other than it was declared to be."""
    where, values = f"{path}: {series.name}", series.to_numpy()
    if len(values) < 10 or np.ptp(values) == 0 or kind == "uniform":
        return []
    ranks = series.rank().to_numpy()  # so that one wild value decides nothing
    wanders = np.var(np.diff(ranks)) < 0.4 * np.var(ranks)
    if kind == "returns":
        return (
            [f"{where} looks like prices, not returns; if so, leave out --input returns."]
            if wanders and values.min() > 0
            else []
        )
    if np.mean(values <= 0) > 0.2 and not wanders:
        raise InputError(
            f"{where} looks like returns, not prices: {np.mean(values <= 0):.0%} of it is not "
            "positive. Use --input returns."
        )
    found = []
    if not wanders and len(values) >= 50:
        other = "uniform" if 0 <= values.min() <= values.max() <= 1 else "returns"
        found.append(
            f"{where} does not wander as prices do; if it is not prices, use --input {other}."
        )
    if (bad := series[series <= 0]).size:
        found.append(
            f"{where} has {bad.size} non-positive prices, the first at {row_label(bad.index[0])}; "
            "they are dropped."
        )
    moves = np.log(series[series > 0]).diff().abs().dropna()
    for date, move in (
        moves[(moves > 0.35) & (moves > 15 * moves.median()) & wanders].iloc[:3].items()
    ):
        ratio = min(_SPLITS, key=lambda split: abs(np.log(split) - move))
        cause = (
            f"a {ratio:g}-for-1 split; use adjusted prices"
            if abs(np.log(ratio) - move) < 0.1
            else "an error or a split"
        )
        found.append(
            f"{where} jumps by a factor of {np.exp(move):.2f} at {row_label(date)}, which looks "
            f"like {cause}."
        )
    return found


def row_label(label: object) -> str:
    """Name a row by its date, if it has one."""
    return f"{label:%Y-%m-%d}" if isinstance(label, pd.Timestamp) else f"row {label}"


def lag_hints(table: pd.DataFrame) -> list[str]:
    """Suggest --lag where a market's return goes better with the other's next day."""
    if len(table) < 50 or (table.nunique() < 3).any():
        return []
    ranks, n, hints = table.rank().to_numpy(), table.shape[1], []
    same, lagged = (
        np.corrcoef(ranks.T).reshape(n, n),
        np.corrcoef(ranks[:-1].T, ranks[1:].T)[:n, n:],
    )
    for i, j in np.argwhere(np.abs(lagged) - np.abs(same) > 3 * np.sqrt(2 / len(table))):
        late, early = table.columns[i], table.columns[j]
        hints.append(
            f"{early} is more correlated with the previous day's {late} ({lagged[i, j]:.2f}) than "
            f"with the same day's ({same[i, j]:.2f}). If {late} closes later, use --lag {late}."
        )
    return hints
