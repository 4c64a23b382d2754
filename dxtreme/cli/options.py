"""The arguments and options that several subcommands take."""

from typing import Annotated

from typer import Argument, Option

Data = Annotated[
    str,
    Argument(
        help="The series: a Zarr store, a NetCDF file, a quoted pattern of files, a URL or a CSV "
        "of stations."
    ),
]
Var = Annotated[str | None, Option(help="The variable to use, if the data has more than one.")]
SitesCsv = Annotated[str | None, Option(help="The CSV of positions that goes with a station CSV.")]
DayFirst = Annotated[
    bool | None, Option("--dayfirst/--monthfirst", help="How to read 03/04/2001 in a station CSV.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark of a station CSV, if it is unclear.")]
Encoding = Annotated[str | None, Option(help="The code page of a station CSV, such as cp1250.")]
Missing = Annotated[
    str | None,
    Option(
        metavar="CODES",
        help="The codes for missing values, as in 999.9,M. With 'none', every number is a reading.",
    ),
]
Start = Annotated[str | None, Option(metavar="DATE", help="The first year or date to use.")]
End = Annotated[str | None, Option(metavar="DATE", help="The last year or date to use.")]
MinCoverage = Annotated[
    float, Option(help="A block has a maximum only if this share of its time steps was observed.")
]
NoDependence = Annotated[
    bool,
    Option(
        "--no-dependence",
        help="Fit each site's own distribution, and not the dependence between sites.",
    ),
]
Minima = Annotated[
    bool, Option("--minima", help="Model the lowest value of each block, as for cold.")
]
Select = Annotated[
    list[str] | None,
    Option(
        metavar="DIM=LABEL",
        help="Keep one label of a dimension, as in level=500 or station=007. It may be repeated.",
    ),
]
Block = Annotated[str, Option(help="Take one maximum for each year, season or month.")]
StartMonth = Annotated[
    int | None, Option(help="The month in which a year starts, such as 10 for water years.")
]
Months = Annotated[
    str | None, Option(help="Take each year's maximum from these months alone, such as 12,1,2.")
]
MaxDistance = Annotated[
    float | None,
    Option(
        help="Only sites this close, in km or the units of x and y, count as a pair. "
        "[default: the distance that gives 24 neighbours]"
    ),
]
Replicates = Annotated[
    int, Option(help="How often to repeat the whole fit on resampled years, for its intervals.")
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS", help="Use the running Dask cluster whose scheduler has this address."
    ),
]
Workers = Annotated[
    int | None, Option(help="How many worker processes to start here. [default: one per core]")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an earlier result, once the new one is whole.")
]
Output = Annotated[str, Option(help="The Zarr store to write, or to resume.")]
Result = Annotated[str, Argument(help="A stored result, or the study file that made it.")]
Window = Annotated[
    str | None,
    Option(
        metavar="3D",
        help="Take the maxima of running values over this time, or over this number of steps.",
    ),
]
Reduce = Annotated[
    str,
    Option(
        metavar="auto|sum|mean",
        help="What to take over the window. With auto, it is the total of rain and of other "
        "amounts or rates, and the mean of heat, wind or flow.",
    ),
]
Units = Annotated[
    str | None, Option(help="Convert the variable to these units, such as mm, degC or km/h.")
]
Deaccumulate = Annotated[
    bool | None,
    Option(
        "--deaccumulate/--no-deaccumulate",
        help="Whether the values are running totals, as in ERA5-Land. "
        "[default: a sample of them decides]",
    ),
]
Smoothing = Annotated[
    str | None,
    Option(metavar="auto|DISTANCE|none", help="Let each site borrow from its neighbours."),
]
Members = Annotated[
    str | None,
    Option(
        metavar="DIM",
        help="The dimensions along which an ensemble's members are pooled, as in member,leadtime.",
    ),
]
