"""`risbc inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from risbc_torch.cli import options
from risbc_torch.cli.terminal import say


def inspect(
    file: Annotated[Path, typer.Argument(help="A .mat, .npz, .npy, HDF5 or .pt file.")],
    every: Annotated[bool, typer.Option("--all", help="List every mapping that fits.")] = False,
    max_bytes: options.MaxBytes = None,
) -> None:
    """List a file's variables, and the flags that could read it."""
    from risbc_torch.files.inspection import describe

    say("\n".join(describe(file, options.read_limit(max_bytes), every)))
