"""The subcommands. Each imports the numerical libraries only once it has work to do."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Argument, Option

from dxtreme.cli.options import study_of_flags, takes
from dxtreme.cli.printing import print_work, run_and_print
from dxtreme.study import flags

_Data = Annotated[
    str,
    Argument(
        help="The series: a Zarr store, a NetCDF file, a quoted pattern of files, a URL or a CSV "
        "of stations."
    ),
]
_Result = Annotated[str, Argument(help="A stored result, or the study file that made it.")]


@takes(*flags.OF_FIT)
def fit(data: _Data, **values: Any) -> None:
    """Map the return levels of a series, and fit how sites are extreme together.

    It takes the maximum of each year at each site, and fits a generalised extreme value (GEV)
    distribution to those. The dependence is then described by a Brown-Resnick field, whose range
    is the distance over which extremes tend to coincide. The same command resumes a stopped run.
    """
    run_and_print(study_of_flags(data, values), values["overwrite"], flags.OF_FIT)


@takes(*flags.OF_ATTRIBUTE)
def attribute(data: _Data, **values: Any) -> None:
    """Say how much likelier and stronger an event is than it was in a cooler climate."""
    study = study_of_flags(data, values | {"no_dependence": True})
    run_and_print(study, values["overwrite"], flags.OF_ATTRIBUTE)


@takes(*flags.OF_EVENTS)
def events(data: _Data, **values: Any) -> None:
    """Simulate single events like those of a daily or hourly series, and test them against it."""
    study = study_of_flags(data, values, flags.OF_EVENTS)
    run_and_print(study, values["overwrite"], flags.OF_EVENTS)


@takes(*flags.CLUSTER, flags.OVERWRITE)
def run(study: Annotated[str, Argument(help="A TOML study file.")], **values: Any) -> None:
    """Run the analysis that a study file describes."""
    from dxtreme.study.study_files import on_cluster, read_study

    settings = on_cluster(read_study(study), values["scheduler"], values["workers"])
    run_and_print(settings, values["overwrite"])


@takes(
    *flags.READING,
    flags.BLOCK,
    *flags.MAXIMA,
    *flags.PAIRS,
    # The time is predicted with a bootstrap, since that is most of the work.
    replace(flags.BOOTSTRAP, default=200),
)
def inspect(
    data: Annotated[
        str, Argument(help="A file of data or of an index, a stored result, or a TOML study file.")
    ],
    workers: Annotated[
        int | None, Option(min=1, help="The number of cores for which to predict the time.")
    ] = None,
    **values: Any,
) -> None:
    """Say what the data hold, and how large the work is."""
    from dxtreme.study.inspection import describe_data, describe_study
    from dxtreme.study.study_files import read_study

    if _is_study_file(data):
        study = read_study(data)
        describe = describe_study
    else:
        study = study_of_flags(data, values | {"output": ""})
        describe = describe_data
    print_work(lambda: (describe(study, workers), None), study.tables)


def report(
    result: _Result,
    output: Annotated[
        str | None, Option(help="The HTML file to write. [default: beside the result]")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a result."""
    from dxtreme.report.page import write_report

    location, storage_options = _stored_result(result)
    print_work(lambda: (f"The report is {write_report(location, output, storage_options)}", None))


def export(
    result: _Result,
    file: Annotated[
        str, Argument(help="The file to write: .nc, .csv or .tif. For Oasis it is a folder.")
    ],
    group: Annotated[str, Option(help="The group of the result to write.")] = "return_levels",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    format: Annotated[
        str | None, Option(help="Write the storms for a loss model.", metavar="climada|oasis")
    ] = None,
    hazard_type: Annotated[
        str | None, Option(help="For CLIMADA, its name of the peril, such as WS. [default: XX]")
    ] = None,
    baseline: Annotated[
        float | None, Option(help="For CLIMADA, write how far values lie beyond this one.")
    ] = None,
    bins: Annotated[
        str | None,
        Option(help="For Oasis, a number of bins, or their edges as in 20,40,80. [default: 100]"),
    ] = None,
    variable: Annotated[
        str | None, Option(help="For a loss model, one of several variables of the storms.")
    ] = None,
) -> None:
    """Write a group of a result as NetCDF, CSV or GeoTIFF, or its storms for CLIMADA or Oasis."""
    from dxtreme.export.files import export_group
    from dxtreme.export.storms import LossModel, export_storms

    location, options = _stored_result(result)
    model = LossModel.checked(format, hazard_type, baseline, bins and flags.bins_of(bins), variable)
    if model is None:
        print_work(lambda: (export_group(location, file, group, overwrite, options), None))
    else:
        print_work(lambda: (export_storms(location, file, model, overwrite, options), None))


@takes(flags.OVERWRITE)
def demo(
    output: Annotated[str | None, Option(help="Keep the result in this Zarr store.")] = None,
    **values: Any,
) -> None:
    """Fit a simulated grid with known truth, and write a report."""
    from dxtreme.demo import run_demo

    print_work(lambda: run_demo(output, values["overwrite"]))


def sample(
    name: Annotated[
        str | None, Argument(help="The sample. Without one, all are listed with their makers.")
    ] = None,
    folder: Annotated[
        str | None,
        Option(help="Where to keep it. [default: DXTREME_SAMPLES, or else a folder in your cache]"),
    ] = None,
) -> None:
    """Download public data of the manual, unless it is there already, and print its path."""
    from dxtreme.samples.catalogue import SAMPLES, credit
    from dxtreme.samples.fetch import sample_data

    if name is None:
        print("\n\n".join(credit(each) for each in SAMPLES))
    else:
        print(sample_data(name, folder))


def compile(
    workers: Annotated[
        int | None, Option(min=1, help="How many processes compile. [default: one for each core]")
    ] = None,
) -> None:
    """Compile the usual kernels now, as for an image or before a cluster starts."""
    from dxtreme.compiling import compile_all

    print_work(lambda: (compile_all(workers), None))


def _is_study_file(argument: str) -> bool:
    return argument.lower().endswith(".toml")


def _stored_result(argument: str) -> tuple[str, dict[str, Any] | None]:
    """The location and the storage options of a result, or of the output of a study file."""
    if not _is_study_file(argument):
        return argument, None
    from dxtreme.study.study_files import read_study

    output = read_study(argument).output
    return output.path, output.storage_options


#: In the order of --help.
COMMANDS = (fit, attribute, events, run, inspect, report, export, demo, sample, compile)
