"""`risbc check`."""

from typing import TYPE_CHECKING, Annotated

import typer

from risbc_torch.cli.terminal import say

if TYPE_CHECKING:
    from risbc_torch.solving.node_check import Agreement

_TIMED_REALIZATIONS = 1000


def check(
    device: Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")] = "cpu",
    memory: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="Working memory of the largest batches. Default: 1GiB, or a share of a GPU's free "
            "memory.",
        ),
    ] = None,
) -> None:
    """Verify a device against the CPU in double precision, and time it."""
    from risbc_torch.model.devices import resolve_device
    from risbc_torch.model.units import parse_bytes
    from risbc_torch.scenarios.named import scenario
    from risbc_torch.solving import node_check

    target = resolve_device(device)
    full_batches = node_check.full_batch_agreements(
        target, None if memory is None else parse_bytes(memory, "--memory")
    )
    for name, value in node_check.environment(target).items():
        say(f"{name:<12} {value}")
    say(f"\nAgainst the CPU in double precision, to a relative {node_check.TOLERANCE:g}:")
    rows = [_shown(row, node_check.REALIZATIONS) for row in node_check.agreements(target)]
    memory_is_at_fault = all(row.passed for row in rows)
    say("\nThe largest batches that fit the memory, at their worst:")
    rows += [_shown(row, node_check.REALIZATIONS) for row in full_batches]
    say("\nThroughput:")
    for name in ("paper-sinr", "paper-sum-rate"):
        model = scenario(name)
        method, rate = node_check.throughput(
            model.draw(_TIMED_REALIZATIONS), model.problem(), target
        )
        say(f"  {method:<12} {name:<18} {rate:,.0f} realizations/s")
    if failed := dict.fromkeys(row.method for row in rows if not row.passed):
        cure = "a smaller --memory" if memory_is_at_fault else "another torch build or driver"
        say(
            f"Error: {' and '.join(failed)} disagreed with the CPU. Do not trust this device; "
            f"try {cure}.",
            err=True,
        )
        raise typer.Exit(1)
    say("\nAll checks passed.")


def _shown(row: "Agreement", total: int) -> "Agreement":
    say(
        f"  {row.method:<12} {row.objective:<18} {'ok' if row.passed else 'FAILED':<7}"
        f"{row.agreeing} of {total} agree, largest difference {row.largest_difference:.1e}"
        + (f", in a batch of {row.batch:,}" if row.batch != total else "")
    )
    return row
