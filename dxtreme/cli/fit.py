"""dxtreme fit: a small study from options alone."""

from typing import Annotated

import typer
from typer import Option

from dxtreme.cli import options
from dxtreme.cli.printing import run_and_print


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
