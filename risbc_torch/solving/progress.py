"""Progress on standard error: a bar on a terminal or in a notebook, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta

from risbc_torch.model.errors import InputError

LOG_INTERVAL_SECONDS = 10.0

_REDRAW_SECONDS = 0.2
_BAR_WIDTH = 30

Advance = Callable[[int], object]


def check_progress(progress: object) -> None:
    """Refuse a `progress` argument that is neither a truth value nor a function."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function, not {progress!r}.")


def reported(
    progress: bool | Advance | None, total: int, label: str, done: int = 0
) -> AbstractContextManager[Advance]:
    """A context with the function to call with each amount finished; `done` were so before."""
    check_progress(progress)
    if progress is not True:
        return nullcontext(progress or (lambda amount: None))
    if "ipykernel" in sys.modules or not sys.stderr.isatty():
        return nullcontext(_Lines(total, label, done, "ipykernel" in sys.modules).advance)
    return _bar(total, label, done)


@contextmanager
def _bar(total: int, label: str, done: int) -> Iterator[Advance]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )
    # Rich takes its rate from the first finished piece onwards, by default over 30 s only.
    with bars.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


class _Lines:
    """A line now and then, or one that is redrawn in place, which needs no notebook widget."""

    def __init__(self, total: int, label: str, done: int, in_place: bool) -> None:
        self.total, self.label, self.done, self.in_place = total, label, done, in_place
        self.started = self.printed = time.monotonic()
        # The rate is taken from the first finished piece onwards, which leaves start-up out.
        self.first: tuple[float, int] | None = None

    def advance(self, amount: int) -> None:
        if not amount:
            return
        self.done += amount
        now, finished = time.monotonic(), self.done >= self.total
        self.first = since, before = self.first or (now, self.done)
        interval = _REDRAW_SECONDS if self.in_place else LOG_INTERVAL_SECONDS
        if not finished and now - self.printed < interval:
            return
        self.printed = now
        line = f"{self.done}/{self.total} after {timedelta(seconds=round(now - self.started))}"
        # Several workers finish their first pieces together, so a short span shows no rate.
        if not finished and now - since >= LOG_INTERVAL_SECONDS:
            left = (now - since) * (self.total - self.done) / (self.done - before)
            line += f", about {timedelta(seconds=round(left))} left"
        if self.in_place:
            bar = "█" * (_BAR_WIDTH * self.done // self.total)
            line = f"\r{self.label}: |{bar:<{_BAR_WIDTH}}| {line:<60}" + "\n" * finished
        else:
            line = f"{self.label}: {line}\n"
        print(line, end="", file=sys.stderr, flush=True)
