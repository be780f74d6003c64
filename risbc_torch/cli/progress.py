"""Progress under a label that may hold the user's text."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from risbc_torch.cli.terminal import printable
from risbc_torch.solving.progress import reported


def progress(
    total: int, label: str, *, done: int = 0
) -> AbstractContextManager[Callable[[int], object]]:
    """Yield a function to call with each further amount finished; `done` were finished before."""
    return reported(True, total, printable(label), done)
