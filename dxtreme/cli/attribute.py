"""dxtreme attribute: how much likelier and stronger warming has made an event."""

from typing import Annotated

import typer
from typer import Option

from dxtreme.cli import options
from dxtreme.cli.printing import run_and_print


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
