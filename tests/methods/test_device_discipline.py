"""What a GPU needs of every method, shown without one."""

import contextlib

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import risbc_torch as rb
from benchmarks.operators import take_census
from risbc_torch.numerics.driver import Iteration
from risbc_torch.numerics.precision import working_dtype
from risbc_torch.numerics.tensors import tree_map
from risbc_torch.solving.registry import make_method

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.parametrize("engine", ["torch"], indirect=True),
]

SINR, RATE = rb.WeightedSinr(1, 3, (0.3, 0.7)), rb.SumRate(1, 3)
PLAIN = [
    ("admm", SINR, 2),
    ("admm", RATE, 2),
    ("orthogonal", SINR, 2),
    ("orthogonal", RATE, 3),
    ("joint", RATE, 4),
    ("joint", SINR, 2),
    ("joint", rb.MinPower(noise=3, min_sinr=2), 3),
    ("joint", rb.MaxMinSinr(1, 3), 3),
    ("joint", rb.EnergyEfficiency(1, 3, static_power=1), 3),
    ("joint", rb.Capacity(1, 3), 3),
    ("sdr", SINR, 2),
    ("fp", rb.SumRate(1e8, 3), 2),
    ("fp", RATE, 4),
    ("no-ris", SINR, 2),
    ("no-ris", RATE, 4),
    ("random-ris", SINR, 2),
    ("random-ris", rb.WeightedSinr(1, 3), 3),
    ("dft-ris", RATE, 2),
]
CONSTRAINED = [
    ("orthogonal", rb.WeightedSinr(1, 3, min_sinr=1, free_power=True, phase_bits=2), 2),
    ("orthogonal", rb.WeightedSinr(1, 3, min_sinr=1), 2),
    ("joint", rb.SumRate(1, 3, phase_bits=2), 3),
    ("joint", rb.SumRate(1, 3, min_sinr=1), 3),
    ("dft-ris", rb.WeightedSinr(1, 3, min_sinr=1), 2),
]


def over(cases):
    names = [f"{name}-{problem._name}-{index}" for index, (name, problem, _) in enumerate(cases)]
    return pytest.mark.parametrize(("name", "problem", "users"), cases, ids=names)


def brief(name, problem, steps=24):
    return make_method(name, problem, None if name.endswith("-ris") else {"max_iterations": steps})


@over(PLAIN + CONSTRAINED)
def test_no_tensor_is_made_on_the_default_device(rayleigh, device, name, problem, users):
    channels, method = rayleigh(count=2, users=users), brief(name, problem)
    extras = {"history": "history" in method._honours, "certify": name == "sdr"}
    with torch.device("meta"), take_census() as census:
        solution = rb.solve(channels, problem, method, **extras)
        rb.evaluate(channels, problem, solution.theta, solution.precoders)
    assert census.devices - {"cpu"} == {device.type} - {"cpu"}
    assert solution.objective.isfinite().all()


@pytest.mark.parametrize("problem", [SINR, RATE], ids=["sinr", "rate"])
def test_the_literal_schedule_and_diagnostics_keep_to_the_device(rayleigh, device, problem):
    channels = rayleigh(count=2)
    with torch.device("meta"), take_census() as census:
        theta = rb.solve(channels, problem, rb.Admm(schedule="literal", max_iterations=5)).theta
        rb.kkt_residual(channels, problem, theta)
        rb.feasible_point(channels)
    assert census.devices - {"cpu"} == {device.type} - {"cpu"}


@over(PLAIN)
def test_loops_seldom_wait_for_the_host_and_do_not_grow_with_the_batch(
    rayleigh, name, problem, users
):
    one = rayleigh(count=1, users=users)
    with take_census() as small:
        rb.solve(one[[0] * 2], problem, brief(name, problem))
    with take_census() as large:
        rb.solve(one[[0] * 40], problem, brief(name, problem))
    assert large.reads <= small.reads + 2
    assert large.copies == small.copies
    assert large.operators <= 1.1 * small.operators
    for loop, counts in large.loops.items():
        assert max(counts.operators) <= max(small.loops[loop].operators) <= 320
        # Capacity's water-filling needs eigenvalues at each step, and `eigh` has no form that
        # does not wait.
        unavoidable = len(counts.operators) * (problem._name == "capacity")
        assert counts.reads <= len(counts.operators) / 2.5 + unavoidable


@over(PLAIN)
def test_steps_run_on_tensors_that_hold_no_data(rayleigh, monkeypatch, name, problem, users):
    calls, initialize = {}, Iteration.__init__

    def recording(solver, *arguments, **options):
        initialize(solver, *arguments, **options)
        step = solver.step

        def remembered(*given):
            calls[step] = tree_map(torch.clone, given)
            return step(*given)

        object.__setattr__(solver, "step", remembered)

    monkeypatch.setattr(Iteration, "__init__", recording)
    solution = rb.solve(rayleigh(count=2, users=users), problem, brief(name, problem, 8))
    assert calls or solution.iterations.max() == 0
    for step, given in calls.items():
        # A fake tensor raises on any read of a value, and on any shape that depends on one.
        with FakeTensorMode(allow_non_fake_inputs=True) as mode:
            data, state = torch.utils._pytree.tree_map_only(torch.Tensor, mode.from_tensor, given)
            assert type(step(data, state)) is type(state)


@contextlib.contextmanager
def careless_settings(device):
    torch.set_default_dtype(torch.float16)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            yield
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.get_float32_matmul_precision(),
        torch.is_grad_enabled(),
    )


@over(PLAIN + CONSTRAINED[:3])
def test_users_settings_neither_matter_nor_change(rayleigh, device, name, problem, users):
    channels, method = (
        rayleigh(count=3, users=users),
        brief(name, problem, 24 if name == "fp" else 600),
    )
    expected = rb.solve(channels, problem, method)
    with careless_settings(device):
        before = global_state()
        assert working_dtype(device) == torch.complex128
        solution = rb.solve(channels, problem, method)
        assert global_state() == before
    assert torch.equal(solution.status, expected.status)
    torch.testing.assert_close(solution.objective, expected.objective, rtol=2e-4, atol=0)


@over(PLAIN + CONSTRAINED[2:4])
def test_memory_stays_within_the_stated_footprint(rayleigh, name, problem, users):
    channels, method = rayleigh(16, 96, 12, users), brief(name, problem, 14)
    budget = len(channels) * method._footprint(channels.sizes)
    with take_census() as census:
        rb.solve(channels, problem, method, memory_budget=budget)
    assert census.peak_bytes <= budget
