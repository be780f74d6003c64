"""`joint` against a longer search and against its own other designs, on seeded kinds of channel."""

from itertools import product

import pytest
import torch

from benchmarks.kinds import KINDS, draw_case
from benchmarks.relations import COMPILED, LONGER, MARGIN, OBJECTIVES, SURFACES, shortfalls

LOSSY = [name for name in SURFACES if "lossy" in name]


@pytest.fixture
def check(benchmark, pytestconfig, quick):
    def run(kind, number, count, cells):
        if quick and (number % 3 or kind != "sparse"):
            pytest.skip("one case is enough to see that it runs")
        seed = pytestconfig.getoption("first_seed") + number
        case = draw_case(kind, seed, 2 if quick else count // 4 if kind == "many users" else count)
        found = benchmark.pedantic(lambda: list(shortfalls(case, cells)), rounds=1)
        for objective, surface, relation, share in found:
            assert share.isfinite().all()
            for draw in (share > MARGIN).nonzero()[:, 0].tolist():
                design = f"{kind} {seed}, draw {draw}, {objective}, {surface}"
                print(f"{design}: {share[draw]:.1%} under {relation}")

        def worst(cell, longer):
            shares = [s.share for s in found if s[:2] == cell and (s.relation == LONGER) == longer]
            return torch.stack(shares).amax(0).tolist()

        keys = ("objective", "surface", "broken", "behind")
        rows = [dict(zip(keys, (*c, worst(c, False), worst(c, True)), strict=True)) for c in cells]
        benchmark.extra_info.update(kind=kind, cells=rows)

    return run


@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_design(check, kind, number):
    check(kind, number, 24, [c for c in product(COMPILED, SURFACES) if c[1] not in LOSSY])


@pytest.mark.parametrize("number", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_slower_designs(check, kind, number):
    """The objectives take turns. The disc bounds the lossy surfaces."""
    objective = OBJECTIVES[(list(KINDS).index(kind) + 3 * number) % len(OBJECTIVES)]
    surfaces = ["disc", *LOSSY] if objective in COMPILED else SURFACES
    check(kind, number + 3, 8, list(product([objective], surfaces)))
