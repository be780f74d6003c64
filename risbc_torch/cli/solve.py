"""`risbc solve`."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from risbc_torch.cli import options
from risbc_torch.cli.options import flag, per_user
from risbc_torch.cli.progress import progress
from risbc_torch.cli.terminal import say
from risbc_torch.model.errors import InputError
from risbc_torch.model.units import parse_bytes

if TYPE_CHECKING:
    from risbc_torch.studies.single_run import SingleRun

_METHODS = "auto (default), admm, orthogonal, joint, sdr, fp, no-ris, random-ris or dft-ris."


def solve(
    file: Annotated[Path | None, typer.Argument(help="A channel file; or use --scenario.")] = None,
    bs_ris: Annotated[str | None, flag("NAME:AXES", "F in the file, such as G:NMB.")] = None,
    ris_user: Annotated[str | None, flag("NAME:AXES", "g in the file, such as Hr:NKB.")] = None,
    direct: Annotated[str | None, flag("NAME:AXES", "d in the file; else absent.")] = None,
    convention: Annotated[str | None, flag("NAME", "The file's: hermitian or plain.")] = None,
    scenario: Annotated[str | None, flag("NAME", "paper-sinr or paper-sum-rate.")] = None,
    realizations: options.Realizations = None,
    users: Annotated[str | None, flag("K", "A count; for a file also a list such as 0,2.")] = None,
    elements: options.Elements = None,
    antennas: options.Antennas = None,
    settings: options.Settings = None,
    seed: Annotated[
        int | None, flag("S", "Picks a scenario's draws; with a file, the method's. Default: 0.")
    ] = None,
    objective: Annotated[
        str | None, flag("NAME", "sum-rate or weighted-sinr. Default: the scenario's, or sum-rate.")
    ] = None,
    power: options.Power = None,
    noise: options.Noise = None,
    weights: Annotated[str | None, flag("W,W...", "One weight per user.")] = None,
    min_sinr: Annotated[
        str | None, flag("S[,S...]", "Least SINR, such as 5dB: one value, or one per user.")
    ] = None,
    unit_modulus: Annotated[
        bool, typer.Option("--unit-modulus", help="Require modulus 1.")
    ] = False,
    phase_bits: Annotated[int | None, flag("BITS", "Allow only 2^BITS phases.")] = None,
    free_power: Annotated[
        bool, typer.Option("--free-power", help="Let weighted-sinr split the power freely.")
    ] = False,
    method: Annotated[str, flag("NAME", _METHODS)] = "auto",
    max_iterations: Annotated[int | None, flag("N", "The method's iteration limit.")] = None,
    tolerance: Annotated[float | None, flag("T", "The method's stop tolerance.")] = None,
    starts: Annotated[int | None, flag("N", "The method's number of starts.")] = None,
    schedule: Annotated[str | None, flag("NAME", "The penalty schedule of admm.")] = None,
    option: Annotated[list[str] | None, flag("KEY=VALUE", "Any option of the method.")] = None,
    certify: Annotated[
        bool, typer.Option("--certify", help="Prove upper bounds (two-user weighted-sinr).")
    ] = False,
    cross_check: Annotated[
        int | None, flag("N", "Compare the first N realizations with CVXPY's bound.")
    ] = None,
    warm_start: Annotated[Path | None, flag("FILE", "Start from the theta in this file.")] = None,
    history: Annotated[
        bool, typer.Option("--history", help="Store per-iteration traces in --out.")
    ] = False,
    device: Annotated[str, flag("NAME", "cpu (default), cuda or cuda:N.")] = "cpu",
    memory: Annotated[str, flag("SIZE", "Memory for one chunk. Default: 1GiB.")] = "1GiB",
    chunk_size: Annotated[
        int | None, flag("B", "Realizations per chunk; else by --memory.")
    ] = None,
    max_bytes: options.MaxBytes = None,
    out: Annotated[Path | None, flag("FILE", "Write the designs, as .npz or .mat.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Design the surface and precoders for a file or a scenario."""
    links = {"bs_ris": bs_ris, "ris_user": ris_user, "direct": direct}
    if (scenario is None) == (file is None and not any(links.values())):
        raise InputError("Name either a channel file, or a scenario: --scenario paper-sum-rate.")

    from risbc_torch.files.channels import ChannelSource
    from risbc_torch.solving.registry import make_method, method_class
    from risbc_torch.studies.draws import Draws
    from risbc_torch.studies.resources import limit_threads
    from risbc_torch.studies.single_run import RunOptions, SingleRun, source_problem

    limit_threads()
    limit = options.read_limit(max_bytes)
    with ExitStack() as stack:
        source: Draws | ChannelSource
        if scenario is not None:
            options.refuse("A scenario is not read from a file", convention=convention)
            sizes = {"elements": elements, "antennas": antennas, "users": users}
            source = options.open_draws(scenario, realizations, seed, settings, **sizes)
            origin = f"scenario {scenario}, seed {source.seed}"
        else:
            options.refuse(
                "A file is no scenario", elements=elements, antennas=antennas, set=settings
            )
            source = ChannelSource(file, links, convention, realizations, users, limit)
            origin = ", ".join(map(str, stack.enter_context(source).paths))
        arguments = {
            "objective": objective,
            "power": power,
            "noise": per_user(noise),
            "weights": per_user(weights),
            "min_sinr": per_user(min_sinr),
            "unit_modulus": unit_modulus,
            "phase_bits": phase_bits,
            "free_power": free_power or None,
        }
        problem = source_problem(source.defaults, arguments)
        tuning = {
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "starts": starts,
            "schedule": schedule,
        }
        if scenario is None and hasattr(method_class(method, problem), "seed"):
            tuning["seed"] = seed
        elif scenario is None and seed is not None:
            source.notes.append("--seed changes nothing here: the method takes no seed.")
        chosen = make_method(method, problem, options.assignments(option, "--option", tuning))
        how = RunOptions(
            certify=certify,
            history=history,
            warm_start=warm_start,
            device=device,
            chunk_size=chunk_size,
            memory_budget=parse_bytes(memory, "--memory"),
            max_bytes=limit,
            cross_check=cross_check,
            out=out,
        )
        _run(stack.enter_context(SingleRun(source, problem, chosen, how)), origin, as_json)


def _run(run: "SingleRun", origin: str, as_json: bool) -> None:
    from risbc_torch.report.summary import Summary, setting_lines
    from risbc_torch.studies.link_budget import link_budget

    budget = link_budget(run.sample(), run.problem, run.source.scenario)
    say(
        "\n".join(setting_lines(run, origin) + run.source.notes + budget.lines(run.source.users)),
        err=as_json,
    )
    for warning in budget.warnings:
        say(f"Warning: {warning}", err=True)
    with progress(len(run.source), run.method._name) as advance:
        outcome = run.execute(advance)
    if run.options.cross_check:
        say("Cross-checking with CVXPY, which may take seconds per realization.", err=True)
    summary = Summary(run, origin, budget, outcome, run.cross_check())
    say(summary.json() if as_json else "\n".join(summary.lines()))
