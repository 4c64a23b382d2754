"""The subcommands."""

from typing import Annotated

import typer
from typer import Argument, Option

from dxtreme.cli import options
from dxtreme.cli.printing import print_work, run_and_print, stored_result


def fit(
    context: typer.Context,
    data: options.Data,
    output: options.Output,
    var: options.Var = None,
    sites: options.SitesCsv = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    select: options.Select = None,
    start: options.Start = None,
    end: options.End = None,
    block: options.Block = "year",
    start_month: options.StartMonth = None,
    months: options.Months = None,
    min_coverage: options.MinCoverage = 0.9,
    minima: options.Minima = False,
    window: options.Window = None,
    reduce: options.Reduce = "auto",
    units: options.Units = None,
    deaccumulate: options.Deaccumulate = None,
    trend: Annotated[
        str | None,
        Option(
            metavar="year|INDEX_FILE",
            help="Let the distribution shift with the year, or with the index in a file.",
        ),
    ] = None,
    trend_column: Annotated[
        str | None, Option(help="The series of the index file, if it has several.")
    ] = None,
    smoothing: options.Smoothing = None,
    members: options.Members = None,
    periods: Annotated[
        str | None, Option(metavar="YEARS", help="The return periods to store. [default: 10,100]")
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES",
            help="With a trend, where to give the levels, such as year=1990,2030. "
            "[default: the first and the last year]",
        ),
    ] = None,
    no_limits: Annotated[
        bool, Option("--no-limits", help="Store the return levels without limits, which is faster.")
    ] = False,
    no_dependence: options.NoDependence = False,
    max_distance: options.MaxDistance = None,
    weights: Annotated[
        str | None,
        Option(help="Pass 'area' to count cells by their size, for a grid that approaches a pole."),
    ] = None,
    bootstrap: options.Replicates = 0,
    seed: Annotated[int, Option(help="The seed of the bootstrap.")] = 0,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Map the return levels of a series, and fit how sites are extreme together.

    It takes the maximum of each year at each site, and fits a generalised extreme value (GEV)
    distribution to those. The dependence is then described by a Brown-Resnick field, whose range
    is the distance over which extremes tend to coincide. The same command resumes a stopped run.
    """
    from dxtreme.cli.study_options import study_of_options

    run_and_print(study_of_options(context.params), overwrite)


def attribute(
    context: typer.Context,
    data: options.Data,
    output: options.Output,
    index: Annotated[
        str,
        Option(
            metavar="FILE",
            help="The file of the index that measures warming, such as smoothed global "
            "temperature.",
        ),
    ],
    cooler: Annotated[float, Option(help="How much lower the index is without warming.")] = 1.2,
    year: Annotated[
        str | None,
        Option(
            metavar="YYYY",
            help="The year in which the event's block starts: a winter from December 2020 to "
            "February 2021 is that of 2020. The index of that block stands for the climate as it "
            "is.",
        ),
    ] = None,
    date: Annotated[
        str | None,
        Option(
            metavar="YYYY-MM[-DD]",
            help="The day or month of the event, in place of --year. The event is the extreme of "
            "the block that holds it.",
        ),
    ] = None,
    level: Annotated[
        float | None,
        Option(help="Define the event by this value, in place of the block's extreme."),
    ] = None,
    period: Annotated[
        float | None,
        Option(help="Define the event as the level that has this return period today."),
    ] = None,
    scaling: Annotated[
        bool, Option("--scaling", help="Scale the distribution, as for rain, and do not shift it.")
    ] = False,
    index_column: Annotated[
        str | None, Option(help="The series of the index file, if it has several.")
    ] = None,
    var: options.Var = None,
    sites: options.SitesCsv = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    select: options.Select = None,
    start: options.Start = None,
    end: options.End = None,
    start_month: options.StartMonth = None,
    months: options.Months = None,
    min_coverage: options.MinCoverage = 0.9,
    minima: options.Minima = False,
    window: options.Window = None,
    reduce: options.Reduce = "auto",
    units: options.Units = None,
    deaccumulate: options.Deaccumulate = None,
    smoothing: options.Smoothing = None,
    members: options.Members = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say how much likelier and stronger an event is than it was in a cooler climate."""
    from dxtreme.cli.study_options import study_of_options

    named = {"trend": index, "trend_column": index_column, "no_dependence": True}
    run_and_print(study_of_options(context.params | named), overwrite)


def run(
    study: Annotated[str, Argument(help="A TOML study file.")],
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the analysis that a study file describes."""
    from dxtreme.study.study_files import on_cluster, read_study

    run_and_print(on_cluster(read_study(study), scheduler, workers), overwrite)


def inspect(
    context: typer.Context,
    data: Annotated[
        str, Argument(help="A file of data or of an index, a stored result, or a TOML study file.")
    ],
    var: options.Var = None,
    sites: options.SitesCsv = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    missing: options.Missing = None,
    select: options.Select = None,
    start: options.Start = None,
    end: options.End = None,
    block: options.Block = "year",
    start_month: options.StartMonth = None,
    months: options.Months = None,
    min_coverage: options.MinCoverage = 0.9,
    minima: options.Minima = False,
    window: options.Window = None,
    reduce: options.Reduce = "auto",
    units: options.Units = None,
    deaccumulate: options.Deaccumulate = None,
    no_dependence: options.NoDependence = False,
    max_distance: options.MaxDistance = None,
    bootstrap: options.Replicates = 200,
    workers: Annotated[
        int | None, Option(min=1, help="The number of cores for which to predict the time.")
    ] = None,
) -> None:
    """Say what the data hold, and how large the work is."""
    from dxtreme.cli.study_options import study_of_options
    from dxtreme.study.inspection import describe_data, describe_study
    from dxtreme.study.study_files import read_study

    if data.lower().endswith(".toml"):
        study, describe = read_study(data), describe_study
    else:
        study, describe = study_of_options(context.params | {"output": ""}), describe_data
    print_work(lambda: (describe(study, workers), None), study.identity())


def report(
    result: options.Result,
    output: Annotated[
        str | None, Option(help="The HTML file to write. [default: beside the result]")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a result."""
    from dxtreme.report.page import write_report

    location, storage_options = stored_result(result)
    print_work(lambda: (f"The report is {write_report(location, output, storage_options)}", None))


def export(
    result: options.Result,
    file: Annotated[str, Argument(help="The file to write: .nc, .csv or .tif.")],
    group: Annotated[str, Option(help="The group of the result to write.")] = "return_levels",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
) -> None:
    """Write the return levels, or another group, as NetCDF, CSV or GeoTIFF."""
    from dxtreme.export.files import export_group

    location, storage_options = stored_result(result)
    print_work(lambda: (export_group(location, file, group, overwrite, storage_options), None))


def demo(
    output: Annotated[str | None, Option(help="Keep the result in this Zarr store.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a simulated grid with known truth, and write a report."""
    from dxtreme.demo import run_demo

    print_work(lambda: run_demo(output, overwrite))


#: In the order of --help.
COMMANDS = (fit, attribute, run, inspect, report, export, demo)
