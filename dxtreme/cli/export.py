"""dxtreme export: a group of a result as a file that other programs open."""

from typing import Annotated

from typer import Argument, Option

from dxtreme.cli import options
from dxtreme.cli.printing import print_work, stored_result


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
