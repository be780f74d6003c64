"""A small form of benchmarks/test_relations.py.

A search is random, and another processor rounds it onto another path. So each test allows one or
two misses, which the rates in docs/benchmarks.md seldom exceed.
"""

from itertools import product

import pytest
import torch

from benchmarks.kinds import KINDS, draw_case
from benchmarks.relations import COMPILED, DEMANDS, MARGIN, shortfalls


def misses(case, cells, **options):
    """For each design that falls short of some yardstick, by how much."""
    found = list(shortfalls(case, cells, **options))
    worst = [torch.stack([s.share for s in found if s[:2] == cell]).amax(0) for cell in cells]
    return [share for share in torch.cat(worst).tolist() if not share <= MARGIN]


@pytest.mark.parametrize("kind", KINDS)
def test_continuous_phases(kind):
    case = draw_case(kind, 200, 2 if kind == "many users" else 8)
    assert len(misses(case, list(product(COMPILED, ["disc", "circle"])))) <= 2


@pytest.mark.parametrize("kind", ["sparse", "overloaded", "uneven"])
def test_phase_grids(kind):
    cells = list(product(COMPILED, ["2 bits", "1 bit"]))
    found = misses(draw_case(kind, 201, 6), cells, longer=False)
    assert len(found) <= 2
    assert max(found, default=0) < 0.15


@pytest.mark.parametrize(
    ("kind", "objective", "surfaces"),
    [
        ("sparse", "capacity", ["disc", "lossy", "lossy, 2 bits"]),
        ("uneven", "sum rate", ["circle"]),
        ("overloaded", "least power", ["disc"]),
        ("line of sight", "energy efficiency", ["circle", "1 bit"]),
        ("rank-deficient", "weighted SINR", ["disc"]),
        ("sparse", DEMANDS, ["disc"]),
    ],
)
def test_in_torch(kind, objective, surfaces):
    cells = [(objective, surface) for surface in surfaces]
    assert len(misses(draw_case(kind, 202, 4), cells, longer=False, engine="torch")) <= 1


def test_a_search_that_stops_short_is_found_out(monkeypatch):
    monkeypatch.setattr("risbc_torch.Joint._random_count", lambda *_: 0)
    monkeypatch.setattr("risbc_torch.Joint._start_count", lambda *_: 1)
    case = draw_case("sparse", 200, 24)
    assert len(misses(case, [("least power", "disc")], longer=False, engine="torch")) > 2
