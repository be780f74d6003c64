"""Threads, interruption, and the ways in which channels reach a kernel."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import risbc_torch as rb
from tests.interrupts import ends_by_ctrl_c

PROBLEM = rb.SumRate(1, 3)
FIELDS = ("theta", "precoders", "sinr", "objective", "status", "iterations")
every_kernel = pytest.mark.parametrize("method", ["orthogonal", "joint"])


@pytest.fixture
def channels(rayleigh):
    return rayleigh(count=40, elements=19, antennas=5, users=3).to("cpu")


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def solve(channels, method, **options):
    return rb.solve(channels, PROBLEM, method, engine="compiled", **options)


def assert_identical(first, second, rows=slice(None)):
    for name in FIELDS:
        # Only the objective is summed by torch, whose rounding depends on the place in a batch.
        rtol = 1e-15 if name == "objective" else 0
        expected = getattr(second, name)[rows]
        torch.testing.assert_close(getattr(first, name), expected, rtol=rtol, atol=0)


@pytest.mark.parametrize(
    "problem",
    [
        rb.SumRate(1, 3, min_sinr=(0, 1, 20)),
        rb.SumRate(1, 3, min_sinr=2, amplitude="practical", phase_bits=2),
        rb.MaxMinSinr(1, 3, phase_bits=1),
    ],
    ids=["demands", "lossy grid", "balancing"],
)
@pytest.mark.parametrize("method", ["joint", "no-ris"])
def test_a_workspace_remembers_nothing(channels, threads, method, problem):
    threads(1)
    order = torch.arange(39, -1, -1)
    forward, backward = (
        rb.solve(some, problem, method, engine="compiled") for some in (channels, channels[order])
    )
    assert torch.equal(forward.precoders[order], backward.precoders)
    assert torch.equal(forward.iterations[order], backward.iterations)


@every_kernel
def test_threads_chunks_and_neighbours_change_no_bit(channels, threads, method):
    threads(1)
    alone = solve(channels, method)
    threads(3)
    assert_identical(solve(channels, method), alone)
    assert_identical(solve(channels, method, chunk_size=7), alone)
    order = torch.arange(39, 0, -2)
    assert_identical(solve(channels[order], method), alone, order)
    with ThreadPoolExecutor(2) as callers:
        for found in callers.map(solve, [channels] * 2, [method] * 2):
            assert_identical(found, alone)


def test_as_many_threads_as_torch_has(channels, threads, monkeypatch):
    from risbc_torch.kernels.runner import Kernel

    work, seen = Kernel._work, set()

    def meet_first(*arguments):
        seen.add(threading.get_ident())
        everyone.wait(60)
        work(*arguments)

    monkeypatch.setattr(Kernel, "_work", meet_first)
    everyone = threading.Barrier(3)
    threads(3)
    solve(channels, "orthogonal")
    assert len(seen) == 3


@pytest.mark.parametrize("granted", [0, 1])
def test_threads_that_the_system_refuses_are_done_without(channels, threads, monkeypatch, granted):
    expected, start, started = solve(channels, "joint"), threading.Thread.start, []

    def rationed(thread):
        if len(started) == granted:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    monkeypatch.setattr(threading.Thread, "start", rationed)
    threads(3)
    assert_identical(solve(channels, "joint"), expected)


@every_kernel
def test_any_layout_and_precision_is_read(channels, method):
    f, g, d = (x.to(torch.complex64) for x in (channels.bs_ris, channels.ris_user, channels.direct))
    shared = f[:1].to(torch.complex128).repeat(len(g), 1, 1)
    plain = solve(rb.Channels(shared, g.to(torch.complex128), d.to(torch.complex128)), method)
    spaced = d.repeat_interleave(2, -1)[..., ::2]
    views = rb.Channels(f[0].mT.contiguous().mT, g.conj_physical().conj(), spaced)
    assert_identical(solve(views, method), plain)


@pytest.mark.parametrize("method", [rb.Orthogonal, rb.Joint])
def test_options_may_be_numpy_numbers_or_huge(channels, method):
    unusual = method(starts=np.int64(5), seed=2**64 + 1, max_iterations=10**30)
    assert_identical(solve(channels, unusual), solve(channels, method(starts=5, seed=1)))


def test_demands_that_cannot_be_met_end_a_search_without_a_limit(channels):
    problem, method = rb.SumRate(1, 3, min_sinr=1e4), rb.Joint(max_iterations=10**30)
    assert not rb.solve(channels[:2], problem, method, engine="compiled").solved.any()


@pytest.mark.parametrize(
    ("method", "sizes", "problem"),
    [
        (rb.Orthogonal(starts=1024), (4096, 8, 8), PROBLEM),
        (rb.Joint(starts=1024), (4096, 8, 8), PROBLEM),
        (rb.Joint(starts=1024), (4096, 8, 8), rb.SumRate(1, 3, min_sinr=1, amplitude="practical")),
        (rb.NoRis(), (1, 64, 64), rb.SumRate(1, 3, min_sinr=0.1)),
    ],
    ids=["orthogonal", "joint", "joint with demands", "precoders"],
)
def test_ctrl_c_ends_a_long_run(rayleigh, channels, method, sizes, problem):
    before = solve(channels, method._name)
    large = rayleigh(1, *sizes).to("cpu")[[0] * (4 if sizes[0] > 1 else 400)]
    with ends_by_ctrl_c():
        rb.solve(large, problem, method, engine="compiled", memory_budget=2**40)
    assert_identical(solve(channels, method._name), before)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_solve(channels, threads):
    threads(2)
    expected = solve(channels, "orthogonal").sinr.tolist()
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe()
    child = context.Process(target=lambda: writer.send(solve(channels, "orthogonal").sinr.tolist()))
    child.start()
    try:
        assert reader.poll(60)
        assert reader.recv() == expected
    finally:
        child.kill()
        child.join()
