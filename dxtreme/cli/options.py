"""The arguments and options that several subcommands take."""

from typing import Annotated

from typer import Argument, Option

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
Output = Annotated[str, Option(help="The Zarr store to write, or to resume.")]
Result = Annotated[str, Argument(help="A stored result, or the study file that made it.")]
Window = Annotated[
    str | None, Option(metavar="3D", help="Take maxima of running sums over this time, or steps.")
]
Reduce = Annotated[str, Option(help="sum or mean, over the window.")]
Smoothing = Annotated[
    str | None,
    Option(metavar="auto|DISTANCE|none", help="Let each site borrow from its neighbours."),
]
Members = Annotated[
    str | None,
    Option(metavar="DIM", help="Dimensions of an ensemble's members, as in member,leadtime."),
]
