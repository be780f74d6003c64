"""What must hold between the designs of `joint`, on channels whose optimum nobody knows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

import risbc_torch as rb
from benchmarks.kinds import Case

# A relation is broken where a design falls short by more than this share.
MARGIN = 0.01
LONGER_SEARCH = rb.Joint(starts=200, max_iterations=3000, seed=1)
# The factor on the power, or the divisor of the targets, that must do no harm: 0.5 dB.
MORE_POWER = 10**0.05

OBJECTIVES = (
    "sum rate",
    "max-min SINR",
    "least power",
    "energy efficiency",
    "capacity",
    "weighted SINR",
    "sum rate with `min_sinr`",
)
SURFACES: dict[str, dict[str, Any]] = {
    "disc": {},
    "circle": {"unit_modulus": True},
    "2 bits": {"phase_bits": 2},
    "1 bit": {"phase_bits": 1},
    "lossy": {"amplitude": "practical"},
    "lossy, 2 bits": {"amplitude": "practical", "phase_bits": 2},
}
# The surfaces whose designs each surface allows too.
COARSER = {
    "disc": ("circle", "lossy"),
    "circle": ("2 bits",),
    "2 bits": ("1 bit",),
    "lossy": ("lossy, 2 bits",),
}
LONGER = "a longer search"


class Shortfall(NamedTuple):
    """By what share (B,) the default designs fall short of what a relation shows to be possible."""

    objective: str
    surface: str
    relation: str
    share: Tensor


def merit(designs: rb.Solution) -> Tensor:
    """The objective, inverted where lower is better, and zero where the demands are missed."""
    value = 1 / designs.objective if designs.quantity.lower_is_better else designs.objective
    return value.where(designs.solved, 0)


def _short_of(ours: Tensor, *others: Tensor) -> Tensor:
    best = torch.stack(others).amax(0)
    return (1 - ours / best).where(best > 0, 0).clamp(min=0)


def shortfalls(
    case: Case,
    objectives: Sequence[str] = OBJECTIVES,
    surfaces: Sequence[str] = tuple(SURFACES),
    longer: bool = True,
    engine: str = "auto",
) -> Iterator[Shortfall]:
    """Every relation for these objectives and surfaces, and if asked the longer search."""
    channels, power, target = case

    @cache
    def problem_of(objective: str, surface: str) -> Any:
        terms = {"noise": 1.0, **SURFACES[surface]}
        if objective == "least power":
            return rb.MinPower(min_sinr=target, **terms)
        if objective == "energy efficiency":
            return rb.EnergyEfficiency(power, static_power=power / 2, **terms)
        if objective == "sum rate with `min_sinr`":
            # Demands that some draws only just allow, and a few do not.
            balanced = design("max-min SINR", surface).objective.quantile(0.25).item()
            return rb.SumRate(power, min_sinr=0.9 * balanced, **terms)
        kinds = {"sum rate": rb.SumRate, "max-min SINR": rb.MaxMinSinr, "capacity": rb.Capacity}
        return kinds.get(objective, rb.WeightedSinr)(power, **terms)

    def solve(problem: Any, method: Any = "joint", on: Any = channels, **start: Any) -> rb.Solution:
        return rb.solve(on, problem, method, engine=engine, **start)

    @cache
    def design(objective: str, surface: str) -> rb.Solution:
        return solve(problem_of(objective, surface))

    def compare(objective: str, surface: str) -> Iterator[tuple[str, Tensor]]:
        problem, found = problem_of(objective, surface), design(objective, surface)
        ours = merit(found)
        yield "a restart", _short_of(ours, merit(solve(problem, warm_start=found)))
        fixed = ["random-ris", "dft-ris", *(["no-ris"] if surface == "disc" else [])]
        yield "a fixed surface", _short_of(ours, *(merit(solve(problem, name)) for name in fixed))
        if objective == "least power":
            harder = replace(problem, min_sinr=target * MORE_POWER)
        else:
            harder = replace(problem, power=power / MORE_POWER)
        yield "less power", _short_of(ours, merit(solve(harder)))
        if coarser := [name for name in COARSER.get(surface, ()) if name in surfaces]:
            same = [replace(problem_of(objective, name), **_demands(problem)) for name in coarser]
            others = [
                design(objective, n) if p == problem_of(objective, n) else solve(p)
                for n, p in zip(coarser, same, strict=True)
            ]
            yield "a coarser surface", _short_of(ours, *map(merit, others))
        if objective == "capacity":
            yield "the sum rate", _short_of(ours, merit(design("sum rate", surface)))
        if objective == "least power":
            # At the least power for the target, the best worst SINR is that target.
            amplitude = found.objective.where(found.solved, 1).sqrt()[:, None, None]
            direct = None if channels.direct is None else channels.direct * amplitude
            scaled = rb.Channels(channels.bs_ris, channels.ris_user * amplitude, direct)
            ratio = (
                solve(rb.MaxMinSinr(1.0, 1.0, **SURFACES[surface]), on=scaled).objective / target
            )
            yield "the inverse problem", (1 - ratio.minimum(1 / ratio)).where(found.solved, 0)
        if objective == "sum rate with `min_sinr`":
            possible = design("max-min SINR", surface).objective >= problem.min_sinr
            yield "balanced SINRs", (possible & ~found.solved).double()
        if longer:
            yield LONGER, _short_of(ours, merit(solve(problem, LONGER_SEARCH)))

    for objective in objectives:
        for surface in surfaces:
            for relation, share in compare(objective, surface):
                yield Shortfall(objective, surface, relation, share)


def _demands(problem: Any) -> dict[str, Any]:
    return {"min_sinr": problem.min_sinr} if getattr(problem, "min_sinr", None) else {}
