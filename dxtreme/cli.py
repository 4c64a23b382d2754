"""The command. It parses arguments, and imports the rest only when there is work to do."""

import signal
import sys
import warnings
from typing import Annotated, Any

import typer
from typer import Argument, Option

from dxtreme.errors import DxtremeWarning, InputError, StorageError

app = typer.Typer(
    help="Statistics of spatial extremes on grids too large for one machine.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # They would print local variables, credentials among them.
    rich_markup_mode=None,
)

Data = Annotated[str, Argument(help="A Zarr store, NetCDF file, quoted glob, URL or station CSV.")]
Var = Annotated[str | None, Option(help="The variable, if there is more than one.")]
SitesCsv = Annotated[str | None, Option(help="The CSV of positions that goes with a station CSV.")]
DayFirst = Annotated[
    bool | None, Option("--dayfirst/--monthfirst", help="How to read 03/04/2001 in a station CSV.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark of a station CSV, if it is unclear.")]
Select = Annotated[
    list[str] | None, Option(metavar="DIM=LABEL", help="Pick a level or member. May be repeated.")
]
Block = Annotated[str, Option(help="year, season or month.")]
StartMonth = Annotated[int | None, Option(help="The month in which a year starts.")]
Months = Annotated[str | None, Option(help="One block per run of months, such as 12,1,2.")]
MaxDistance = Annotated[
    float | None,
    Option(help="The longest pair, in km or units of x and y. [default: 24 neighbours]"),
]
Replicates = Annotated[int, Option(help="Bootstrap replicates, which refit the margins.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this running Dask cluster.")]
Workers = Annotated[int | None, Option(help="Local worker processes. [default: one per core]")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an earlier result, once the new one is whole.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"dxtreme {sys.modules['dxtreme'].__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def fit(
    data: Data,
    output: Annotated[str, Option(help="The Zarr store to write, or to resume.")],
    var: Var = None,
    sites: SitesCsv = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    select: Select = None,
    block: Block = "year",
    start_month: StartMonth = None,
    months: Months = None,
    minima: Annotated[bool, Option("--minima", help="Model minima.")] = False,
    max_distance: MaxDistance = None,
    weights: Annotated[str | None, Option(help="'area', for grids that approach a pole.")] = None,
    bootstrap: Replicates = 0,
    seed: Annotated[int, Option(help="The seed of the bootstrap.")] = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Take block maxima, and fit GEV margins and a Brown-Resnick field."""
    from dxtreme.study.study_files import make_study

    tables = {
        "data": {"path": data, "var": var, "sites": sites, "select": _labels(select)}
        | {"dayfirst": dayfirst, "decimal": decimal},
        "maxima": _block_settings(block, start_month, months) | {"minima": minima},
        "dependence": {"max_distance": max_distance, "weights": weights},
        "bootstrap": {"n": bootstrap, "seed": seed},
        "cluster": {"scheduler": scheduler, "workers": workers},
        "output": {"path": output},
    }
    _run(make_study(tables, "options"), overwrite)


@app.command()
def run(
    study: Annotated[str, Argument(help="A TOML study file.")],
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the analysis that a study file describes."""
    from dxtreme.study.study_files import on_cluster, read_study

    _run(on_cluster(read_study(study), scheduler, workers), overwrite)


@app.command()
def inspect(
    data: Annotated[str, Argument(help="Data as for fit, or a TOML study file.")],
    var: Var = None,
    sites: SitesCsv = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    select: Select = None,
    block: Block = "year",
    start_month: StartMonth = None,
    months: Months = None,
    max_distance: MaxDistance = None,
    bootstrap: Replicates = 200,
    workers: Annotated[int | None, Option(min=1, help="Cores to estimate the time for.")] = None,
) -> None:
    """Say what the data hold, and how large the work is."""
    from dxtreme.study.inspection import describe_data, describe_study
    from dxtreme.study.study_files import make_study, read_study

    if data.lower().endswith(".toml"):
        typer.echo(describe_study(read_study(data), workers))
        return
    tables = {
        "data": {"path": data, "var": var, "sites": sites, "select": _labels(select)}
        | {"dayfirst": dayfirst, "decimal": decimal},
        "maxima": _block_settings(block, start_month, months),
        "dependence": {"max_distance": max_distance},
        "bootstrap": {"n": bootstrap},
        "output": {"path": ""},
    }
    typer.echo(describe_data(make_study(tables, "options"), workers))


@app.command()
def report(
    result: Annotated[str, Argument(help="A stored result, or the study file that made it.")],
    output: Annotated[str | None, Option(help="The page. [default: beside the result]")] = None,
) -> None:
    """Write one self-contained HTML page about a result."""
    from dxtreme.report.page import write_report
    from dxtreme.study.study_files import read_study

    options = None
    if result.lower().endswith(".toml"):
        stored = read_study(result).output
        result, options = stored.path, stored.storage_options
    typer.echo(f"The report is {write_report(result, output, options)}")


@app.command()
def demo(
    output: Annotated[str | None, Option(help="Keep the result in this Zarr store.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a simulated grid with known truth, and write a report."""
    from dxtreme.demo import run_demo

    typer.echo(run_demo(output, overwrite))


def _run(study: Any, overwrite: bool) -> None:
    from dxtreme.study.run import run_study
    from dxtreme.study.summary import summarise

    try:
        typer.echo(summarise(run_study(study, overwrite=overwrite)))
    except KeyboardInterrupt:
        typer.echo("Stopped. The same command resumes.", err=True)
        raise typer.Exit(130) from None


def _labels(choices: list[str] | None) -> dict[str, Any]:
    pairs = [choice.partition("=") for choice in choices or []]
    if not all(dim and label for dim, _, label in pairs):
        raise InputError("--select takes DIM=LABEL, such as level=500.")
    return {dim: label for dim, _, label in pairs}


def _block_settings(block: str, start_month: int | None, months: str | None) -> dict[str, Any]:
    try:
        numbers = [int(month) for month in months.split(",")] if months else None
    except ValueError:
        raise InputError(f"--months takes numbers such as 12,1,2, not {months!r}.") from None
    return {"block": block, "start_month": start_month, "months": numbers}


def main() -> None:
    """Run the command. A user's mistake is one message and exit code 2."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *place: (  # type: ignore[assignment]
        f"warning: {message}\n" if category is DxtremeWarning else usual(message, category, *place)
    )
    # Batch systems stop a job with SIGTERM, and it should tidy up as it does for Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app()
    except (InputError, StorageError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
