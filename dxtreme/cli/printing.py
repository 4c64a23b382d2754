"""Doing the work of a subcommand, and printing its text, its doubts and its errors."""

from collections.abc import Callable, Collection
from typing import Any

import typer

from dxtreme.cli import garbage
from dxtreme.errors import InputError


def run_and_print(study: Any, overwrite: bool) -> None:
    """Run a study, and print its summary."""
    from dxtreme.study.run import run_study
    from dxtreme.study.summary import summarise

    def work() -> tuple[str, Any]:
        outcomes = run_study(study, overwrite=overwrite)
        return summarise(outcomes), outcomes

    try:
        print_work(work, study.identity())
    except KeyboardInterrupt:
        typer.echo("Stopped. The same command resumes.", err=True)
        raise typer.Exit(130) from None


def print_work(work: Callable[[], tuple[str, Any]], tables: Collection[str] = ()) -> None:
    """Print the text that some work returns, and then its doubts and other warnings, each once.

    The work also returns the outcomes of its study, or None. Warnings and errors gain the
    command's spelling of their advice, which depends on the study's `tables`.
    """
    from dxtreme.study.collecting import collected
    from dxtreme.study.spelling import with_spelling
    from dxtreme.study.summary import warning_lines

    garbage.before_work()
    outcomes = None
    with collected(warn_again=False) as warned:
        try:
            text, outcomes = work()
            typer.echo(text)
        except InputError as error:
            message, *description = str(error).partition("\n\n")
            raise InputError("".join([with_spelling(message, tables), *description])) from None
        finally:
            for line in warning_lines(warned, outcomes, tables):
                typer.echo(line, err=True)


def stored_result(argument: str) -> tuple[str, dict[str, Any] | None]:
    """The location and the storage options of a result, or of the output of a study file."""
    if not argument.lower().endswith(".toml"):
        return argument, None
    from dxtreme.study.study_files import read_study

    output = read_study(argument).output
    return output.path, output.storage_options
