"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from risbc_torch.cli.terminal import printable, say

LOG_INTERVAL_SECONDS = 10.0


@contextmanager
def progress(total: int, label: str, *, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further amount finished; `done` were finished before."""
    if not sys.stderr.isatty():
        yield _Log(total, label, done).advance
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


class _Log:
    def __init__(self, total: int, label: str, done: int) -> None:
        self.total, self.label, self.before, self.done = total, label, done, done
        self.started = self.printed = time.monotonic()

    def advance(self, amount: int) -> None:
        self.done += amount
        now = time.monotonic()
        if not amount or (self.done < self.total and now - self.printed < LOG_INTERVAL_SECONDS):
            return
        self.printed, elapsed = now, now - self.started
        line = f"{self.label}: {self.done}/{self.total} after {timedelta(seconds=round(elapsed))}"
        if self.done < self.total:
            left = elapsed * (self.total - self.done) / (self.done - self.before)
            line += f", about {timedelta(seconds=round(left))} left"
        say(line, err=True)
