import re
import sys
import warnings
from functools import cache

import numba
import pytest
import torch

import risbc_torch as rb
from risbc_torch.numerics.precision import double_precision
from risbc_torch.solving import engine

SINR = rb.WeightedSinr(1, 3)


@pytest.fixture
def channels(rayleigh):
    return rayleigh(count=2).to("cpu")


def test_the_solution_records_what_ran(channels):
    ran = [rb.solve(channels, SINR, engine=name, chunk_size=1).engine for name in engine.ENGINES]
    assert ran == ["compiled", "torch", "compiled"]
    assert rb.solve(channels, SINR, certify=True).engine == "compiled"
    with double_precision():
        assert rb.solve(channels, SINR).engine == "torch"


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"method": "fp", "problem": rb.SumRate(1, 3)}, "the method fp"),
        ({"method": "no-ris"}, "no-ris on WeightedSinr"),
        ({"method": rb.NoRis(zero_forcing=True), "problem": rb.SumRate(1, 3)}, "zero_forcing"),
        ({"history": True}, "history"),
        ({"method": rb.Orthogonal(tolerance=1e-5)}, "a tolerance below 0.0001"),
        ({"problem": rb.WeightedSinr(1, 3, phase_bits=1)}, "orthogonal with phase_bits"),
        ({"method": "joint"}, "joint on WeightedSinr"),
    ],
)
def test_what_no_kernel_covers_goes_to_torch_or_is_refused_by_name(channels, arguments, name):
    arguments = {"channels": channels, "problem": SINR, **arguments}
    assert rb.solve(**arguments).engine == "torch"
    with pytest.raises(rb.InputError, match=f"does not cover {name}"):
        rb.solve(**arguments, engine="compiled")


@pytest.mark.parametrize("method", ["joint", "no-ris", "random-ris", "dft-ris"])
@pytest.mark.parametrize("condition", [{"min_sinr": 0.1}, {"amplitude": "practical"}], ids=str)
def test_demands_and_lossy_elements_are_compiled(channels, method, condition):
    assert rb.solve(channels, rb.SumRate(1, 3, **condition), method).engine == "compiled"


def test_evaluate_and_a_warm_start_heed_the_engine(channels, monkeypatch):
    from risbc_torch.kernels.runner import PrecodingKernel

    find, calls, theta = PrecodingKernel.precoders, [], torch.ones(12)
    monkeypatch.setattr(PrecodingKernel, "precoders", lambda *a: calls.append(name) or find(*a))
    for name in engine.ENGINES:
        rb.evaluate(channels, rb.SumRate(1, 3), theta, engine=name)
        rb.solve(channels, rb.SumRate(1, 3), warm_start=theta, engine=name)
    assert calls == ["auto", "auto", "compiled", "compiled"]
    with pytest.raises(rb.InputError, match="does not cover evaluate on WeightedSinr"):
        rb.evaluate(channels, SINR, theta, engine="compiled")


def test_a_subclass_may_say_that_the_kernel_of_its_base_holds(channels):
    class Checked(rb.Joint):
        def _check(self, problem, sizes):
            pass

    class Declared(Checked):
        _kernel = rb.Joint._kernel

    engines = [rb.solve(channels, rb.SumRate(1, 3), kind()).engine for kind in (Checked, Declared)]
    assert engines == ["torch", "compiled"]


def test_a_card_is_left_to_torch():
    request = rb.Orthogonal(), SINR, torch.device("cuda")
    assert not engine.check_engine("auto", *request)
    with pytest.raises(rb.InputError, match="the device cuda"):
        engine.check_engine("compiled", *request)


def test_a_card_gets_one_warning_where_the_cpu_has_a_kernel(monkeypatch):
    monkeypatch.setattr(engine, "_warn_once", cache(engine._warn_once.__wrapped__))

    def warnings_of(name, device, history=False):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            engine.warn_if_cpu_is_faster(name, rb.Orthogonal(), SINR, torch.device(device), history)
        return [str(warning.message) for warning in caught]

    assert not warnings_of("auto", "cpu") + warnings_of("torch", "cuda")
    assert not warnings_of("auto", "cuda", history=True)
    (message,) = warnings_of("auto", "cuda") + warnings_of("auto", "cuda")
    assert "risbc check --device cuda" in message


@pytest.mark.parametrize("name", ["numba", None, 3])
def test_an_unknown_engine_is_refused(channels, name):
    with pytest.raises(rb.InputError, match="engine"):
        rb.solve(channels, SINR, engine=name)
    with pytest.raises(rb.InputError, match="engine"):
        rb.evaluate(channels, SINR, torch.ones(12), channels.direct, engine=name)


@pytest.mark.parametrize(
    ("version", "words"),
    [
        (None, r"^Numba could not be loaded.* 0\.60 to 0\.68 are tested"),
        ("0.60.0", r"^The kernel of orthogonal .*TypingError: a slip.* a bug in risbc_torch"),
        ("0.99.0rc1", r"^The kernel .* Numba 0\.99.* tested releases of Numba, 0\.60 to"),
    ],
)
def test_without_a_kernel_there_is_one_warning_of_the_cause(channels, monkeypatch, version, words):
    def slip(*_):
        raise numba.TypingError("Failed in nopython mode pipeline\na slip\nand its place")

    if version is None:
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(numba, "__version__", version)
        monkeypatch.setattr("risbc_torch.kernels.runner.machine_code", slip)
    for name in ("_load", "_warn_once"):
        monkeypatch.setattr(engine, name, cache(getattr(engine, name).__wrapped__))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [rb.solve(channels, SINR).engine for _ in range(2)] == ["torch"] * 2
    assert [bool(re.search(words, str(warning.message))) for warning in caught] == [True]
    assert caught[0].filename == __file__
    with pytest.raises(rb.InputError, match=words):
        rb.solve(channels, SINR, engine="compiled")


def test_a_kernel_is_not_held_to_the_memory_that_torch_would_need(rayleigh, monkeypatch):
    monkeypatch.setattr("risbc_torch.solving.memory.MEMORY_BUDGET", 2**19)
    channels, problem = rayleigh(count=20).to("cpu"), rb.SumRate(1, 1)
    chunks = {"compiled": [], "torch": []}
    for name, sizes in chunks.items():
        rb.solve(channels, problem, engine=name, progress=sizes.append)
    assert chunks["compiled"] == [20]
    assert len(chunks["torch"]) > 1


@pytest.mark.parametrize("warm", [False, True])
def test_a_kernel_is_refused_only_for_its_own_memory(rayleigh, warm):
    channels, method = rayleigh(1, 4096, 256, 32).to("cpu"), rb.Joint(max_iterations=1, starts=1)
    request = {"problem": rb.Capacity(1, 1), "warm_start": torch.ones(4096) if warm else None}
    assert rb.solve(channels, method=method, **request).objective.item() > 0
    for options in ({"engine": "torch"}, {"memory_budget": "10MiB"}):
        with pytest.raises(rb.InputError, match="Raise the budget"):
            rb.solve(channels, method=method, **request, **options)


def test_a_budget_bounds_a_kernels_threads_and_a_chunk_size(rayleigh, monkeypatch):
    channels, request = rayleigh(count=5).to("cpu"), (rb.Joint(), rb.SumRate(1, 1))
    kernel = engine.choose_kernel("compiled", *request, channels.device)
    budget, sizes = 2 * kernel.footprint(*request, channels.sizes, False), []
    monkeypatch.setattr("risbc_torch.solving.memory.MEMORY_BUDGET", budget)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for options in ({}, {"chunk_size": 4, "memory_budget": budget}):
        rb.solve(channels, request[1], progress=sizes.append, **options)
    assert sizes == [2, 2, 1] * 2
