"""Solve other papers' settings, and write our results beside theirs into docs/published.md.

    RISBC_TEST_DATA=FOLDER python -m benchmarks.published

Without RISBC_TEST_DATA, the tables on published channels stay as they are.
"""

import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

import risbc_torch as rb
from benchmarks.page import DOCS, markdown, number, replace
from benchmarks.reference import reference

DRAWS = 2000


class Case(NamedTuple):
    """A published mean, and our method. `theta` is a start, or what `evaluate` scores."""

    label: str
    published: float
    channels: rb.Channels
    problem: Any
    method: str = "joint"
    theta: Any = None


def _drawn(name: str, **settings: Any) -> tuple[rb.Channels, Any]:
    model = rb.scenario(name, **settings)
    return model.draw(DRAWS), model.problem()


def jiang() -> Iterator[Case]:
    setting = _drawn("jiang")
    yield Case("block coordinate descent", 5.446, *setting)
    yield Case("random phases", 2.791, *setting, "random-ris")
    for users, rate in enumerate((7.775, 8.554, 8.986, 9.351, 9.619, 9.893, 10.009), 2):
        yield Case(f"25 dBm, K = {users}", rate, *_drawn("jiang", power="25 dBm", users=users))


def wu_zhang() -> Iterator[Case]:
    for elements, dbm in {10: 6.57, 30: -1.31, 40: -3.61, 60: -6.92, 160: -15.25}.items():
        yield Case(f"N = {elements}", dbm, *_drawn("wu-zhang", elements=elements))


def abeywickrama() -> Iterator[Case]:
    for elements, rate in {10: 0.643, 30: 1.782, 50: 2.726}.items():
        yield Case(f"N = {elements}", rate, *_drawn("abeywickrama", elements=elements))


def mimo_rayleigh() -> Iterator[Case]:
    rates = {"-10 dBW": (6.41, 4.18), "0 dBW": (15.87, 11.44), "10 dBW": (29.16, 22.20)}
    for power, (designed, bare) in rates.items():
        setting = _drawn("mimo-rayleigh", power=power)
        yield Case(power, designed, *setting)
        yield Case(f"{power}, no surface", bare, *setting, "no-ris")


def guo() -> Iterator[Case]:
    channels, data = reference("guo_fig4")
    start = data["theta_start"]
    rates = {1: (0.8387, 0.8483), 10**0.5: (1.5280, 1.5389), 10: (2.4441, 2.4577)}
    for power, (bare, fixed) in rates.items():
        setting = channels, rb.SumRate(power, data["noise"], data["weights"], unit_modulus=True)
        label = f"power {power:.4g}"
        if power == 1:
            yield Case(f"{label}, alternating with Manopt", 1.3409, *setting)
            yield Case(f"{label}, their Algorithm 2", 1.3490, *setting)
            yield Case(
                f"{label}, their Algorithm 2; both from their start", 1.3490, *setting, "fp", start
            )
        yield Case(f"{label}, their random start kept", fixed, *setting, "evaluate", start)
        yield Case(f"{label}, no surface", bare, *setting, "no-ris")


def yahya() -> Iterator[Case]:
    channels, data = reference("yahya")
    problem = rb.SumRate(data["power"], data["noise"], unit_modulus=True)
    for k, n, rate in [(2, 4, 0.223), (4, 24, 2.728), (6, 60, 7.408), (8, 112, 13.871)]:
        part = rb.Channels(channels.bs_ris[:, :n, :k], channels.ris_user[:, :k, :n])
        yield Case(f"M = K = {k}, N = {n}", rate, part, problem)


def _objectives(case: Case) -> torch.Tensor:
    if case.method == "evaluate":
        return rb.evaluate(case.channels, case.problem, case.theta).objective
    return rb.solve(case.channels, case.problem, case.method, warm_start=case.theta).objective


def _line(case: Case, sampled: bool) -> list[str]:
    if case.method == "joint":
        rb.solve(case.channels[:1], case.problem)  # Compiling is not the solve's time.
    started = time.perf_counter()
    values = _objectives(case)
    each = (time.perf_counter() - started) / len(values)
    mean, error = values.mean(), values.std() / len(values) ** 0.5
    if case.problem._quantity.decibels == "dBm":
        mean, error = 10 * mean.log10() + 30, 10 * (1 + error / mean).log10()
    ours = f"{mean:.3f} ± {error:.3f}" if sampled else f"{mean:.4f}"
    cells = [cell.replace("-", "−") for cell in (case.label, f"{case.published:g}", ours)]
    return [*cells, f"`{case.method}`", number(1e3 * each)]


def main() -> None:
    """Write each table as soon as it is done."""
    page, drawn = DOCS / "published.md", [jiang, wu_zhang, abeywickrama, mimo_rayleigh]
    for source in drawn + [guo, yahya] * ("RISBC_TEST_DATA" in os.environ):
        lines = [_line(case, source in drawn) for case in source()]
        table = markdown(["Their case", "Published", "Ours", "By", "ms per draw"], lines)
        replace(page, source.__name__, table)
        print(f"{source.__name__}\n{table}\n", flush=True)
    replace(page, "threads", f"Threads for the times below: {torch.get_num_threads()}.")


if __name__ == "__main__":
    main()
