"""dxtreme inspect: what a file holds, and how large the work on it would be."""

from typing import Annotated

import typer
from typer import Argument, Option

from dxtreme.cli import options
from dxtreme.cli.printing import print_work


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
