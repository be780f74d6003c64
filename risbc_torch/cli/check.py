"""`risbc check`."""

from typing import TYPE_CHECKING, Annotated

import typer

from risbc_torch.cli.terminal import say

if TYPE_CHECKING:
    import torch

    from risbc_torch.solving.node_check import Agreement

# The default method of each of the paper's settings, the paper's own, and one that has no kernel.
_TIMED = (
    ("orthogonal", "paper-sinr"),
    ("joint", "paper-sum-rate"),
    ("admm", "paper-sinr"),
    ("sdr", "paper-sinr"),
)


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
    """Verify a device against the CPU in double precision, and say which of the two is faster."""
    from risbc_torch.model.devices import resolve_device
    from risbc_torch.model.units import parse_bytes
    from risbc_torch.solving import node_check
    from risbc_torch.studies.execution.cpus import limit_threads

    target = resolve_device(device)
    budget = None if memory is None else parse_bytes(memory, "--memory")
    full_batches = node_check.full_batch_agreements(target, budget)
    limit_threads()
    for name, value in node_check.environment(target).items():
        say(f"{name:<12} {value}")
    say(f"\nAgainst the CPU in double precision, to a relative {node_check.TOLERANCE:g}:")
    rows = [_shown(row, node_check.REALIZATIONS) for row in node_check.agreements(target)]
    memory_is_at_fault = all(row.passed for row in rows)
    say("\nThe largest batches that fit the memory, at their worst:")
    rows += [_shown(row, node_check.REALIZATIONS) for row in full_batches]
    if failed := dict.fromkeys(row.method for row in rows if not row.passed):
        cure = "a smaller --memory" if memory_is_at_fault else "another torch build or driver"
        say(
            f"Error: {' and '.join(failed)} disagreed with the CPU. Do not trust this device; "
            f"try {cure}.",
            err=True,
        )
        raise typer.Exit(1)
    _show_speeds(target, budget)
    say("\nAll checks passed.")


def _show_speeds(device: "torch.device", budget: float | None) -> None:
    from risbc_torch.scenarios.named import scenario
    from risbc_torch.solving.node_timing import advice, timings
    from risbc_torch.solving.registry import make_method
    from risbc_torch.studies.execution.cpus import granted_cpus, limit_threads

    say(f"\nSpeed, with {limit_threads()} of the {granted_cpus()} CPUs that this job may use:")
    for method, name in _TIMED:
        model = scenario(name)
        problem = model.problem()
        rows = timings(model.draw, problem, make_method(method, problem), device, budget)
        for row in rows:
            say(
                f"  {method:<12} {name:<15} batch {row.batch:>7,}: {row.cpu:>9,.0f} realizations/s "
                f"on cpu ({row.engine})" + (f", {row.gpu:,.0f} on {device}" if row.gpu else "")
            )
        if device.type != "cpu":
            say(f"  For {method} at this size, {advice(rows, device)}.")


def _shown(row: "Agreement", total: int) -> "Agreement":
    say(
        f"  {row.method:<12} {row.objective:<18} {'ok' if row.passed else 'FAILED':<7}"
        f"{row.agreeing} of {total} agree, largest difference {row.largest_difference:.1e}"
        + (f", in a batch of {row.batch:,}" if row.batch != total else "")
    )
    return row
