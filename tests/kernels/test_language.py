"""The parts of the kernels' language that have an answer of their own."""

import sys

import numba
import numpy as np
import pytest

from risbc_torch.kernels.cache import machine_code
from risbc_torch.kernels.language.arrays import SINGLE_WIDTH, ExactReals, Reals, blocks, head
from risbc_torch.kernels.language.leaders import (
    Leaders,
    Sieve,
    find_leaders,
    new_leaders,
    new_sieve,
)
from risbc_torch.kernels.language.records import Arena, Record, pointer
from risbc_torch.kernels.numerics.tensors import logarithm, power


class Access(Record):
    items: list[int]
    row: ExactReals
    read: int
    written: int
    element: int
    out: int


def access(test: Access) -> None:
    test.items[test.written] = 7
    pointer(test.out, np.float64)[0] = test.items[test.read] + test.row[test.element]


@pytest.mark.parametrize(
    "wrong",
    [{}, {"read": 3}, {"read": -1}, {"written": 3}, {"written": -1}, {"element": 8}],
    ids=str,
)
def test_indices_are_checked_on_request(monkeypatch, wrong):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    raised, out = [], np.zeros(1)
    monkeypatch.setattr(sys, "unraisablehook", lambda report: raised.append(report.exc_type))
    places = {"read": 2, "written": 2, "element": 1} | wrong
    test = Access(items=[1, 2, 3], row=np.array([10.0, 20.0]), out=out.ctypes.data, **places)
    machine_code("access", access)(test.location)
    assert (raised, out[0]) == (([IndexError], 0) if wrong else ([], 27))


class Powers(Record):
    single: Reals
    double: ExactReals
    exponent: float
    out: int


def take_powers(test: Powers) -> None:
    out, count = pointer(test.out, np.float64), len(test.single)
    for b in blocks(test.single):
        test.single[b] = power(test.single[b], test.exponent)
    for c in blocks(test.double):
        test.double[c] = logarithm(test.double[c])
    for index in range(count):
        out[index], out[count + index] = test.single[index], test.double[index]


@pytest.mark.parametrize("exponent", [0.0, 0.1, 1.6, 100.0])
def test_powers_and_logarithms_have_the_precision_of_their_lanes(exponent):
    single = np.r_[np.logspace(-30, 0, 500), np.linspace(0.002, 1, 500)].astype(np.float32)
    double, out = np.r_[np.logspace(-300, 300, 500), np.linspace(0.5, 2, 500)], np.zeros((2, 1000))
    test = Powers(single=single, double=double, exponent=exponent, out=out.ctypes.data)
    machine_code("powers", take_powers)(test.location)
    assert abs(out[0] - single.astype(float) ** exponent).max() < 4 * np.finfo(np.float32).eps
    # The series ends before 2 t¹⁷ / 17, which is 4e-14 of the logarithm.
    np.testing.assert_allclose(out[1], np.log(double), rtol=1e-13, atol=0)


class Contest(Record):
    scores: Reals
    count: int
    leaders: Leaders
    sieve: Sieve
    out: int


def contest(test: Contest) -> None:
    find_leaders(test.leaders, head(test.scores, test.count), test.sieve)
    for rank in range(test.leaders.count):
        pointer(test.out, np.int64)[rank] = test.leaders.items[rank]


@pytest.mark.parametrize("values", [1, 5, 10**6], ids=["all tied", "many tied", "different"])
def test_leaders_are_those_of_a_stable_sort(values):
    code, random = machine_code("contest", contest), np.random.default_rng(0)
    for count in (1, 7, 16, 33, 64, 100, 1000):
        for wanted in (1, 8, 16):
            scores, out = random.integers(values, size=count) - 2.0, np.full(wanted, -1)
            padded, arena = np.r_[scores, [-np.inf] * SINGLE_WIDTH], Arena(2**12)
            parts = {"leaders": new_leaders(arena, wanted), "sieve": new_sieve(arena)}
            test = Contest(scores=padded, count=count, out=out.ctypes.data, **parts)
            code(test.location)
            assert out[out >= 0].tolist() == np.argsort(-scores, kind="stable")[:wanted].tolist()
