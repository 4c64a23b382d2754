"""dxtreme report: a web page about a result."""

from typing import Annotated

from typer import Option

from dxtreme.cli import options
from dxtreme.cli.printing import print_work, stored_result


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
