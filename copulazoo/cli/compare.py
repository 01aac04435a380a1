"""The commands that rank copulas: compare, demo and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from copulazoo.cli import options
from copulazoo.cli.console import print_prose, print_table
from copulazoo.cli.options import Inputs, Workers, terminal, with_shared_options

if TYPE_CHECKING:
    from copulazoo.data.panel import Panel
    from copulazoo.runs.compare import Comparison, Settings

Dynamics = Annotated[
    str, Option(help="Any of stochastic, static, gas and patton, with commas.", metavar="A,B")
]


@with_shared_options
def compare(
    inputs: Inputs,
    workers: Workers,
    margins: options.Margins = "garch",
    families: options.Families = options.PAPER_FAMILIES,
    dynamics: Dynamics = "stochastic",
    sampler: options.Sampler = "armh",
    draws: options.Draws = 1000,
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Rank copulas for two series, and show how their dependence has moved."""
    panel = inputs.read()

    from copulazoo.runs.compare import Settings

    settings = Settings.checked(
        options.names_in(families), options.names_in(dynamics),
        margins=inputs.margins(margins), sampler=sampler, draws=draws, seed=seed,
    )  # fmt: skip
    _run(panel, settings, out, workers)


@with_shared_options
def demo(workers: Workers, out: options.Out = None) -> None:
    """Run compare on the S&P 500 and the Nasdaq, 2009 to 2018, offline."""
    from copulazoo.data.examples import example_panel
    from copulazoo.runs.compare import Settings

    families = tuple(options.names_in(options.PAPER_FAMILIES))
    settings = Settings(families, ("stochastic",), "garch", "armh", 1000, 0)
    _run(options.announce(example_panel()), settings, out, workers)


def report(folder: Annotated[Path, Argument(help="The folder of compare --out.", metavar="DIR")]) -> None:
    """Build a comparison's report again from its saved fits."""
    from copulazoo.runs.compare import open_comparison

    _show(open_comparison(folder), folder)


def _run(panel: "Panel", settings: "Settings", out: Path | None, workers: Workers) -> None:
    from copulazoo.runs.compare import run_comparison

    with workers.executor() as executor:
        run = run_comparison(panel, settings, out, options.command_line(), executor, terminal)
    _show(run, out)


def _show(run: "Comparison", out: Path | None) -> None:
    from copulazoo.comparison.paths import paths
    from copulazoo.report.verdict import describe_path, parameter_table, ranking_table, verdict

    best = run.fits[run.best]
    for message in run.warnings:
        terminal.warn(message)
    print_table(ranking_table(run))
    print_prose([*verdict(run), describe_path(paths(best, measures=["tau"]))])
    print_table(parameter_table(best), f"Posterior of {run.best}:")
    if out:
        from copulazoo.report.comparison import write_report

        write_report(run, out)
        terminal.note(f"The results are in {out}; open {out / 'report.html'}.")
