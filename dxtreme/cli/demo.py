"""dxtreme demo: the main job on simulated data."""

from typing import Annotated

from typer import Option

from dxtreme.cli import options
from dxtreme.cli.printing import print_work


def demo(
    output: Annotated[str | None, Option(help="Keep the result in this Zarr store.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a simulated grid with known truth, and write a report."""
    from dxtreme.demo import run_demo

    print_work(lambda: run_demo(output, overwrite))
