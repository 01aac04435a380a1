"""The commands that compute the papers' tables again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from copulazoo.cli import options
from copulazoo.cli.console import print_table
from copulazoo.cli.options import Inputs, Workers, terminal, with_shared_options

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(no_args_is_help=True, help="Compute the papers' tables and figures again.")
Folder = Annotated[Path, typer.Option(help="A folder for the results.", metavar="DIR")]
Replications = Annotated[int, typer.Option(help="Simulated data sets of each design.", min=2, metavar="N")]


def _print_all(tables: dict[str, "pd.DataFrame"]) -> None:
    for title, table in tables.items():
        print_table(table, title)


@app.command()
@with_shared_options
def kim_park(
    inputs: Inputs, workers: Workers, out: Folder, draws: options.Draws = 1000, seed: options.Seed = 0
) -> None:
    """Kim & Park's Tables 5.1 to 5.5 and Figures 5.1 to 5.5, from the closes of two markets."""
    panel = inputs.read()

    from copulazoo.replication.kim_park import replicate

    with workers.executor() as executor:
        _print_all(replicate(panel, out, draws, seed, options.command_line(), executor, terminal))


@app.command()
@with_shared_options
def kim_park_simulation(
    workers: Workers,
    out: Folder,
    replications: Replications = 100,
    sampler: options.Sampler = "collapsed",
    seed: options.Seed = 0,
) -> None:
    """Kim & Park's Table 4.1. Run it again to go on, or to add replications."""
    from copulazoo.replication.recovery import recovery_study

    with workers.executor() as executor:
        print_table(recovery_study(out, replications, sampler, seed, executor, terminal))
