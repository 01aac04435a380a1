"""Kim & Bae's analysis: Pareto tails, six copulas by AIC, and tail dependence by period."""

from pathlib import Path

import pandas as pd

from copulazoo.classical.tail_periods import CANDIDATES, compare_tail_dependence
from copulazoo.margins.pareto import fit_pareto_margin
from copulazoo.margins.transform import to_uniform
from copulazoo.report import tail_plots
from copulazoo.report.style import new_figure, plain, save_figure
from copulazoo.runs.classical import rank_by_aic
from copulazoo.tasks import Progress

FAMILIES = ("frank", "clayton", "gumbel", "galambos", "husler_reiss", "bb5")


def tail_study(
    returns: pd.DataFrame, split: pd.Timestamp, out: Path | None, progress: Progress
) -> dict[str, pd.DataFrame]:
    """Return the tables by name, and draw the plots by which the thresholds are judged."""
    u = to_uniform(returns, "gpd")
    periods = compare_tail_dependence(u, split)
    margins = {name: fit_pareto_margin(returns[name]) for name in returns}
    families = list(dict.fromkeys(FAMILIES + CANDIDATES["lower"]))
    if out:
        figure = new_figure(12, 10)
        rows = iter(figure.subplots(4, 3))
        for name, margin in margins.items():
            for tail, (left, middle, right) in zip(("lower", "upper"), rows, strict=False):
                tail_plots.plot_mean_excess(returns[name], tail, ax=left).set_title(name, **plain())
                tail_plots.plot_hill(returns[name], tail, ax=middle)
                tail_plots.plot_tail_qq(margin, tail, ax=right)
        save_figure(figure, out / "thresholds.png")
    return {
        "tails": pd.concat(
            {name: margin.tails for name, margin in margins.items()}, names=["series"]
        ),
        "copulas": rank_by_aic(u, families, ["static"], None, progress),
        "periods": periods,
    }
