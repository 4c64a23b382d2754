"""Progress bars, shown only to a person."""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

# Work that ends sooner shows nothing.
_DELAY_SECONDS = 0.5


@contextlib.contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1, total=None)`, which moves a bar on a terminal or as a widget.

    Work without a label is part of something that has a bar already, and shows none.
    """
    console = Console(stderr=True)
    widgets = console.is_jupyter and importlib.util.find_spec("ipywidgets")
    if label is None or not (widgets if console.is_jupyter else sys.stderr.isatty()):
        yield lambda steps=1, total=None: None
        return
    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True)
    task = bar.add_task(label, total=total)
    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda steps=1, total=None: bar.update(task, advance=steps, total=total)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
