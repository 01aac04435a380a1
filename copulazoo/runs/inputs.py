"""From a panel of returns to the uniforms that a run fits, with an account of the step."""

import functools
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from copulazoo.comparison.uniformity import margin_warnings
from copulazoo.data.panel import Panel
from copulazoo.errors import InputError, collected_warnings
from copulazoo.margins.transform import check_returns, to_uniform
from copulazoo.models.uniforms import MIN_DATES, as_frame, check_unit_interval, check_varies
from copulazoo.tasks import generator_for, run_tasks


def require_pair(panel: Panel) -> None:
    """Refuse a panel that does not have two series."""
    names = list(panel.table)
    if len(names) < 2:
        raise InputError(
            f"{panel.source}: two series are needed, and there is only {names[0]}. Give a second "
            "file, or name two columns with --columns A,B."
        )
    if len(names) > 2:
        listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        raise InputError(
            f"{panel.source}: there are {len(names)} series ({listed}). Choose two with --columns A,B."
        )


def prepare_uniforms(
    panel: Panel, margins: str | None, seed: int, executor: Executor | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return checked uniforms, and the notes and warnings for the run's record.

    With no margins the panel holds uniforms already.
    """
    try:
        with collected_warnings() as messages:
            u, fitted = _transform(as_frame(panel.table, "data"), margins, seed, executor)
            if len(u) < MIN_DATES:
                raise InputError(f"Too few rows: there are {len(u)}, and a model needs {MIN_DATES}.")
            check_varies(u)
    except InputError as error:
        remedy = str(error).replace("use to_uniform first", "use --input returns or --input prices")
        raise InputError(f"{panel.source}: {remedy}") from None
    doubts = messages + fitted.pop("warnings") + margin_warnings(u)
    return u, {"notes": panel.notes, "warnings": panel.warnings + doubts, **fitted}


def _transform(
    table: pd.DataFrame, margins: str | None, seed: int, executor: Executor | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    if margins is None:
        return check_unit_interval(table), {"margins": {}, "warnings": []}
    check_returns(table, margins)
    tasks = {
        name: functools.partial(
            to_uniform, table[[name]], margins, random_seed=generator_for(seed, "margin", position)
        )
        for position, name in enumerate(table)
    }
    # Only the sampled margins take long enough to be worth sending away.
    outcomes = dict(run_tasks(tasks, executor if margins == "sv" else None))
    ordered = [outcomes[name] for name in table]
    for name, outcome in zip(table, ordered, strict=True):
        if outcome.error:
            raise InputError(f"The {margins} margin of {name} failed: {outcome.error}")
    return pd.concat([outcome.value for outcome in ordered], axis=1), {
        "margins": {k: v for outcome in ordered for k, v in outcome.value.attrs["margins"].items()},
        "warnings": [message for outcome in ordered for message in outcome.warnings],
    }
