"""Telling the user how far a run is, and that kernels are compiling."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxepi.engine.threads import holding
from jaxepi.logs import log

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

_COMPILING = "Compiling kernels, which happens once"
_NOTEBOOK_SECONDS = 1.0
"""A notebook is told no more often, and nothing of a run that is shorter."""


class Progress:
    """Only logs, and only that kernels compile. Subclasses draw."""

    def __init__(self, total: int, done: int) -> None:
        self.total, self.done, self._compiling, self._logged = total, done, 0, False
        self._lock, self._closed = threading.Lock(), False

    def advance(self, cells: int) -> None:
        self._change(cells, 0)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        self._change(0, 1)
        try:
            yield
        finally:
            self._change(0, -1)

    def close(self) -> None:
        self._closed = True

    def _change(self, cells: int, compiling: int) -> None:
        with self._lock:
            self.done, self._compiling = self.done + cells, self._compiling + compiling
            if not self._closed:
                self._show(self._compiling > 0)

    def _show(self, compiling: bool) -> None:
        if compiling and not self._logged:
            log.info(f"{_COMPILING}.")
            self._logged = True

    @property
    def _cells(self) -> str:
        return f"{self.total:,} cell{'s' * (self.total != 1)}"


class _InTerminal(Progress):
    def __init__(self, total: int, done: int) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(total, done)
        console = Console(stderr=True, force_jupyter=False)
        columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
        self._bar = progress.Progress(*columns, console=console, transient=console.is_terminal)
        self._task = self._bar.add_task(self._cells, total=total, completed=done)
        self._bar.start()

    def _show(self, compiling: bool) -> None:
        self._bar.update(self._task, completed=self.done, description=_COMPILING if compiling else self._cells)
        if not self._bar.console.is_terminal:
            super()._show(compiling)

    def close(self) -> None:
        super().close()
        self._bar.stop()


class _InNotebook(Progress):
    """One line of text, which needs no widgets and is emptied at the end."""

    def __init__(self, total: int, done: int) -> None:
        super().__init__(total, done)
        self._line: DisplayHandle | None = None
        self._last, self._was_compiling = time.monotonic(), False
        # The kernel finds the cell that a thread writes to by this.
        self._context = contextvars.copy_context()

    def _show(self, compiling: bool) -> None:
        if compiling != self._was_compiling or time.monotonic() > self._last + _NOTEBOOK_SECONDS:
            self._last, self._was_compiling = time.monotonic(), compiling
            text = f"{_COMPILING}..." if compiling else f"{self.done / self.total:.0%} of {self._cells}"
            self._context.run(self._write, text)

    def _write(self, text: str) -> None:
        from IPython.display import display

        if self._line is None:
            self._line = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._line.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        with holding(self._lock):
            super().close()
            if self._line is not None:
                self._write("")


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def progress_of(total: int, done: int, wanted: bool | None) -> Progress:
    """Where nobody has said whether it is `wanted`, it is drawn in a terminal or a notebook."""
    if wanted is not False and _in_notebook():
        return _InNotebook(total, done)
    return _InTerminal(total, done) if wanted or (wanted is None and sys.stderr.isatty()) else Progress(total, done)
