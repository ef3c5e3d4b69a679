"""A progress bar with the time left, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Bar:
    def __init__(self, display: Any = None, task: Any = None) -> None:
        self._display, self._task = display, task

    def advance(self, amount: int) -> None:
        if self._display:
            self._display.advance(self._task, amount)

    def reach(self, position: float) -> None:
        """Move to a position, without counting the way there as speed."""
        if self._display:
            self._display.reset(self._task, completed=position)

    def update(self, position: float) -> None:
        if self._display:
            self._display.update(self._task, completed=position)


@contextmanager
def progress_bar(label: str, total: float, shown: bool = True) -> Iterator[Bar]:
    """It shows on a terminal or in a notebook, and leaves a log file clean."""
    if not (shown and (sys.stderr.isatty() or "IPython" in sys.modules)):
        yield Bar()
        return
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    with Progress(
        *Progress.get_default_columns(),
        TextColumn("left"),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as display:
        yield Bar(display, display.add_task(label, total=total))
