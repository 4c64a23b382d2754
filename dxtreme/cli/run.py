"""dxtreme run: the study of a TOML file."""

from typing import Annotated

from typer import Argument

from dxtreme.cli import options
from dxtreme.cli.printing import run_and_print


def run(
    study: Annotated[str, Argument(help="A TOML study file.")],
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the analysis that a study file describes."""
    from dxtreme.study.study_files import on_cluster, read_study

    run_and_print(on_cluster(read_study(study), scheduler, workers), overwrite)
