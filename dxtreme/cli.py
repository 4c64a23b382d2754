"""The command. It parses arguments, and imports the rest only when there is work to do."""

import signal
import sys
import warnings
from collections.abc import Callable, Collection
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
Encoding = Annotated[str | None, Option(help="The code page of a station CSV, such as cp1250.")]
Missing = Annotated[
    str | None, Option(metavar="CODES", help="Codes for missing values, as in 999.9,M; or none.")
]
Start = Annotated[str | None, Option(metavar="DATE", help="The first year or date to use.")]
End = Annotated[str | None, Option(metavar="DATE", help="The last year or date to use.")]
MinCoverage = Annotated[float, Option(help="The share of a block's steps that must be observed.")]
NoDependence = Annotated[bool, Option("--no-dependence", help="Fit the margins alone.")]
Minima = Annotated[bool, Option("--minima", help="Model minima.")]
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
    context: typer.Context,
    data: Data,
    output: Annotated[str, Option(help="The Zarr store to write, or to resume.")],
    var: Var = None,
    sites: SitesCsv = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    missing: Missing = None,
    select: Select = None,
    start: Start = None,
    end: End = None,
    block: Block = "year",
    start_month: StartMonth = None,
    months: Months = None,
    min_coverage: MinCoverage = 0.9,
    minima: Minima = False,
    trend: Annotated[
        str | None,
        Option(metavar="year|INDEX_FILE", help="Let the location follow the year, or an index."),
    ] = None,
    trend_column: Annotated[
        str | None, Option(help="The series of the index file, if it has several.")
    ] = None,
    no_dependence: NoDependence = False,
    max_distance: MaxDistance = None,
    weights: Annotated[str | None, Option(help="'area', for grids that approach a pole.")] = None,
    bootstrap: Replicates = 0,
    seed: Annotated[int, Option(help="The seed of the bootstrap.")] = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Take block maxima, and fit GEV margins and a Brown-Resnick field."""
    from dxtreme.study.options import study_of_options

    _run(study_of_options(context.params), overwrite)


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
    context: typer.Context,
    data: Annotated[str, Argument(help="Data as for fit, an index, or a TOML study file.")],
    var: Var = None,
    sites: SitesCsv = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    missing: Missing = None,
    select: Select = None,
    start: Start = None,
    end: End = None,
    block: Block = "year",
    start_month: StartMonth = None,
    months: Months = None,
    min_coverage: MinCoverage = 0.9,
    minima: Minima = False,
    no_dependence: NoDependence = False,
    max_distance: MaxDistance = None,
    bootstrap: Replicates = 200,
    workers: Annotated[int | None, Option(min=1, help="Cores to estimate the time for.")] = None,
) -> None:
    """Say what the data hold, and how large the work is."""
    from dxtreme.study.options import study_of_options
    from dxtreme.study.reading.inspection import describe_data, describe_study
    from dxtreme.study.study_files import read_study

    if data.lower().endswith(".toml"):
        study, describe = read_study(data), describe_study
    else:
        study, describe = study_of_options(context.params | {"output": ""}), describe_data
    _print(lambda: (describe(study, workers), None), study.identity())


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

    _print(lambda: run_demo(output, overwrite))


def _run(study: Any, overwrite: bool) -> None:
    from dxtreme.study.run import run_study
    from dxtreme.study.summary import summarise

    def work() -> tuple[str, Any]:
        outcomes = run_study(study, overwrite=overwrite)
        return summarise(outcomes), outcomes

    try:
        _print(work, study.identity())
    except KeyboardInterrupt:
        typer.echo("Stopped. The same command resumes.", err=True)
        raise typer.Exit(130) from None


def _print(work: Callable[[], tuple[str, Any]], tables: Collection[str] = ()) -> None:
    """Print the text that some work returns, and then its doubts and other warnings, each once.

    The work also returns the outcomes of its study, or None. Warnings and errors gain the
    command's spelling of their advice, which depends on the study's `tables`.
    """
    from dxtreme.study.collecting import collected
    from dxtreme.study.spelling import with_spelling
    from dxtreme.study.summary import warning_lines

    outcomes = None
    with collected(warn_again=False) as warned:
        try:
            text, outcomes = work()
            typer.echo(text)
        except InputError as error:
            message, *description = str(error).partition("\n\n")
            raise InputError("".join([with_spelling(message, tables), *description])) from None
        finally:
            for line in warning_lines(warned, outcomes, tables):
                typer.echo(line, err=True)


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
