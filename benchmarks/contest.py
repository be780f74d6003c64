"""Our methods and the peers, timed on the same channels and recorded alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import risbc_torch as rb
from benchmarks.peers.realization import Realization
from benchmarks.settings import batch_size, prepared, setting, solver_title
from benchmarks.timing import record

MODES = ["one thread", "two threads", "B = 1"]
SINGLE_CALLS = 20


def whitened(channels: rb.Channels, problem: Any) -> list[Realization]:
    """The realizations as the peers take them."""
    links = [link.numpy() for link in (channels.bs_ris, channels.ris_user, channels.direct)]
    terms = (problem.power or 1.0, problem.noise, getattr(problem, "weights", None) or 1.0)
    return [Realization.whiten(*draw, *terms) for draw in zip(*links, strict=True)]


def time_ours(benchmark: Any, name: str, solver: str, engine: str, mode: str, quick: bool) -> None:
    """One of our methods in one of the `MODES`. It leaves torch with that mode's threads."""
    count = SINGLE_CALLS if mode == "B = 1" else batch_size(name, solver, 1000)
    channels, problem = setting(name, 1 if quick else count)
    torch.set_num_threads(2 if mode == "two threads" else 1)
    if engine != "torch":
        prepared(solver, channels[:1], problem)()  # Compiling has a table of its own.
    parts = [channels[i : i + 1] for i in range(len(channels))] if mode == "B = 1" else [channels]
    calls = [prepared(solver, part, problem, engine=engine) for part in parts]
    title = solver_title(solver) + (" in torch" if engine == "torch" else "")
    facts = {"setting": name, "solver": title, "mode": mode}
    _record(benchmark, lambda: torch.cat([call().objective for call in calls]), quick, facts)


def time_peer(
    benchmark: Any, name: str, title: str, peer: Callable[..., float], count: int, quick: bool
) -> None:
    """A peer on the first `count` realizations."""
    channels, problem = setting(name, 1 if quick else count)
    arguments = {}
    if isinstance(problem, rb.MinPower):
        arguments["targets"] = np.full(channels.sizes.users, problem.min_sinr)
    if isinstance(problem, rb.EnergyEfficiency):
        arguments["amplifier_draw"] = problem.power / problem.amplifier_efficiency
        arguments["static_power"] = problem.static_power

    def loop() -> list[float]:
        return [peer(realization, **arguments) for realization in whitened(channels, problem)]

    # At these sizes a second BLAS thread only slows the peers down.
    with threadpool_limits(1):
        _record(benchmark, loop, quick, {"setting": name, "solver": title, "mode": "peer"})


def _record(benchmark: Any, objectives: Callable[[], Any], quick: bool, facts: dict) -> None:
    values = np.asarray(record(benchmark, objectives, quick, **facts), float)
    assert np.isfinite(values).all()
    benchmark.extra_info.update(objectives=values.tolist())
