"""`risbc check`."""

from typing import Annotated

import typer

from risbc_torch.cli.terminal import say


def check(
    device: Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")] = "cpu",
) -> None:
    """Verify a device against the CPU in double precision, and time it."""
    from risbc_torch.model.devices import resolve_device
    from risbc_torch.studies import node_check

    target = resolve_device(device)
    for name, value in node_check.environment(target).items():
        say(f"{name:<12} {value}")
    say(f"\nAgainst the CPU in double precision, to a relative {node_check.TOLERANCE:g}:")
    failed = []
    for row in node_check.agreements(target):
        say(
            f"  {row.method:<11} {row.objective:<14} {'ok' if row.passed else 'FAILED':<7}"
            f"{row.agreeing} of {node_check.REALIZATIONS} agree, "
            f"largest difference {row.largest_difference:.1e}"
        )
        if not row.passed:
            failed.append(row.method)
    say("\nThroughput:")
    for scenario, method, rate in node_check.throughput(target):
        say(f"  {method:<11} {scenario:<14} {rate:,.0f} realizations/s")
    if failed:
        say(
            f"Error: {', '.join(dict.fromkeys(failed))} disagreed with the CPU. Do not trust this "
            "device; try another torch build or driver.",
            err=True,
        )
        raise typer.Exit(1)
    say("\nAll checks passed.")
