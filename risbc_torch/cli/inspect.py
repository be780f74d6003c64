"""`risbc inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from risbc_torch.cli import options
from risbc_torch.cli.terminal import say


def inspect(
    files: Annotated[
        list[Path], typer.Argument(help="MATLAB, Octave, .npz, .npy, HDF5 or .pt files.")
    ],
    every: Annotated[bool, typer.Option("--all", help="List every mapping that fits.")] = False,
    max_bytes: options.MaxBytes = None,
) -> None:
    """List the variables of files, and the flags that could read them as channels.

    \b
    Examples:
      risbc inspect channels.mat
      risbc inspect G.mat Hr.mat Hd.mat
      risbc inspect "draw_*.mat"
    """
    from risbc_torch.files.mappings.description import describe

    say("\n".join(describe(files, options.read_limit(max_bytes), every)))
