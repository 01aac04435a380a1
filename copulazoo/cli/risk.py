"""The commands of a risk desk: forecast and backtest."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from copulazoo.cli import options
from copulazoo.cli.console import print_prose, print_table
from copulazoo.cli.options import Inputs, Workers, terminal, with_shared_options

if TYPE_CHECKING:
    from copulazoo.data.panel import Panel
    from copulazoo.runs.risk import Choices

Weights = Annotated[
    str | None,
    Option(help="Shares of the value, in the series' order; by default equal.", metavar="W,W"),
]
Margins = Annotated[str, Option(help="garch, sv or normal.", metavar="NAME")]
Unit = Annotated[
    str | None,
    Option(
        help="With --input returns: log-percent (the default), log, percent or fraction.",
        metavar="NAME",
    ),
]


def _read(inputs: Inputs, unit: str | None) -> "Panel":
    from copulazoo.data.panel import in_log_percent

    return in_log_percent(inputs.read(), inputs.input, unit)


def _choices(weights: str | None, families: str, dynamics: str | None, *rest: Any) -> "Choices":
    from copulazoo.runs.risk import Choices

    shares = None if weights is None else options.numbers_in(weights, "--weights")
    return Choices(shares, options.names_in(families), options.names_in(dynamics or ""), *rest)


def _record(identity: dict[str, Any], panel: "Panel", out: Path) -> dict[str, Any]:
    from copulazoo.data import folder as folders

    record = folders.new_record(
        identity, command=options.command_line(), notes=panel.notes, warnings=list(terminal.warned)
    )
    folders.write_record(out, record)
    return record


@with_shared_options
def forecast(
    inputs: Inputs,
    workers: Workers,
    weights: Weights = None,
    horizon: Annotated[int, Option(help="Trading days ahead.", min=1, max=250, metavar="N")] = 10,
    crash: Annotated[
        float | None, Option(help="The fall, in percent, that is a crash.", min=0, metavar="X")
    ] = None,
    families: options.Families = "student",
    dynamics: options.Dynamics = "stochastic",
    margins: Margins = "garch",
    unit: Unit = None,
    histories: Annotated[
        int, Option(help="Simulated futures.", min=1000, max=10**6, metavar="N")
    ] = 50_000,
    sampler: options.Sampler = "collapsed",
    draws: options.Draws = 1000,
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Forecast a portfolio's value at risk and expected shortfall; --out gets a fan chart."""
    panel = _read(inputs, unit)

    from copulazoo.data.writing import write_csv
    from copulazoo.forecast.risk import as_weights, risk_measures
    from copulazoo.report import forecast as report
    from copulazoo.runs.risk import fit_forecaster

    choices = _choices(weights, families, dynamics, margins, sampler, draws, seed)
    identity = choices.claim(
        panel, out, "forecast", horizon=horizon, crash=crash, histories=histories
    )
    with workers.executor() as executor:
        forecaster = fit_forecaster(panel, choices, executor, terminal)
    futures, shares = (
        forecaster.simulate(horizon, histories, seed),
        as_weights(choices.weights, list(panel.table)),
    )
    table = risk_measures(futures, shares, crash=crash)
    lead = report.describe_forecast(table, crash)
    print_table(report.risk_table(table))
    print_prose(lead)
    print_table(forecaster.probabilities.rename_axis("model").to_frame())
    if out:
        record = _record(identity, panel, out)
        write_csv(out / "forecast.csv", table)
        report.write_forecast_report(
            futures, shares, table, forecaster.probabilities, lead, record, out
        )
        terminal.point_to(out)
    else:
        terminal.note("Add --out DIR for the fan chart and a report.")


@with_shared_options
def backtest(
    inputs: Inputs,
    workers: Workers,
    split: Annotated[str, Option(help="The first date to forecast.", metavar="DATE")],
    refit: Annotated[
        int | None, Option(help="Fit again after every so many days.", min=1, metavar="N")
    ] = None,
    weights: Weights = None,
    families: options.Families = "student",
    dynamics: Annotated[
        str | None,
        Option(help="By default stochastic, static and, for two series, gas.", metavar="A,B"),
    ] = None,
    margins: Margins = "garch",
    unit: Unit = None,
    sampler: options.Sampler = "collapsed",
    draws: options.Draws = 1000,
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Fit before a date, forecast one day at a time after it, and judge the forecasts."""
    panel = _read(inputs, unit)

    from copulazoo.report import backtest as report
    from copulazoo.runs.risk import run_backtest, write_tables

    choices = _choices(weights, families, dynamics, margins, sampler, draws, seed)
    with workers.executor() as executor:
        result, identity = run_backtest(panel, choices, split, refit, out, executor, terminal)
    for table in report.backtest_tables(result):
        print_table(table)
    print_prose(report.describe_backtest(result))
    if out:
        record = _record(identity, panel, out)
        write_tables(result, out)
        report.write_backtest_report(result, list(panel.table), record, out)
        terminal.point_to(out)
