import sys
import warnings
from functools import cache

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
        ({"method": "no-ris"}, "the method no-ris"),
        ({"history": True}, "history"),
        ({"method": rb.Orthogonal(tolerance=1e-5)}, "a tolerance below 0.0001"),
        ({"problem": rb.WeightedSinr(1, 3, phase_bits=1)}, "orthogonal with phase_bits"),
        ({"method": "joint"}, "joint on WeightedSinr"),
        ({"problem": rb.SumRate(1, 3, min_sinr=0.1)}, "joint with min_sinr"),
        ({"problem": rb.SumRate(1, 3, amplitude="practical")}, "joint with amplitude"),
    ],
)
def test_what_no_kernel_covers_goes_to_torch_or_is_refused_by_name(channels, arguments, name):
    arguments = {"channels": channels, "problem": SINR, **arguments}
    assert rb.solve(**arguments).engine == "torch"
    with pytest.raises(rb.InputError, match=f"does not cover {name}"):
        rb.solve(**arguments, engine="compiled")


def test_a_card_is_left_to_torch():
    request = rb.Orthogonal(), SINR, torch.device("cuda")
    assert not engine.check_engine("auto", *request)
    with pytest.raises(rb.InputError, match="the device cuda"):
        engine.check_engine("compiled", *request)


@pytest.mark.parametrize("name", ["numba", None, 3])
def test_an_unknown_engine_is_refused(channels, name):
    with pytest.raises(rb.InputError, match="engine"):
        rb.solve(channels, SINR, engine=name)


def test_without_numba_there_is_one_warning_and_torch(channels, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("risbc_torch.kernels.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(engine, "_load", cache(engine._load.__wrapped__))
    monkeypatch.setattr(engine, "_warned", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [rb.solve(channels, SINR).engine for _ in range(2)] == ["torch"] * 2
    assert ["Numba could not be loaded" in str(warning.message) for warning in caught] == [True]
    assert caught[0].filename == __file__
    with pytest.raises(rb.InputError, match="Numba could not be loaded"):
        rb.solve(channels, SINR, engine="compiled")


def test_a_kernel_is_not_held_to_the_memory_that_torch_would_need(rayleigh, monkeypatch):
    monkeypatch.setattr("risbc_torch.solving.solve.MEMORY_BUDGET", 2**19)
    channels, problem = rayleigh(count=20).to("cpu"), rb.SumRate(1, 1)
    chunks = {"compiled": [], "torch": []}
    for name, sizes in chunks.items():
        rb.solve(channels, problem, engine=name, progress=sizes.append)
    assert chunks["compiled"] == [20]
    assert len(chunks["torch"]) > 1
