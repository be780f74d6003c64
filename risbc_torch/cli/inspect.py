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
    every: Annotated[
        bool, typer.Option("--all", help="List every order of axes that fits the named links.")
    ] = False,
    max_bytes: options.MaxBytes = None,
) -> None:
    """List the variables of files, and the flags that read them as channels.

    A mapping is offered only if names and shapes leave just one. Otherwise you get a template.

    \b
    Examples:
      risbc inspect channels.mat
      risbc inspect G.mat Hr.mat Hd.mat
      risbc inspect "draw_*.mat"
    """
    from risbc_torch.files.inspection import describe

    say("\n".join(describe(files, options.read_limit(max_bytes), every)))
