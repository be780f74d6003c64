"""`joint` against a longer search and against its own other designs, on seeded kinds of channel."""

from itertools import product

import pytest
import torch

from benchmarks.kinds import KINDS, draw_case
from benchmarks.relations import COMPILED, LONGER, MARGIN, OBJECTIVES, SURFACES, shortfalls

CASES, DRAWS, DRAWS_OF_MANY_USERS = 3, 24, 6


@pytest.mark.parametrize("number", range(CASES))
@pytest.mark.parametrize("kind", KINDS)
def test_relations(benchmark, pytestconfig, quick, kind, number):
    """Each case has all that is compiled. What only torch solves is slow, and takes turns."""
    if quick and (number or kind != "sparse"):
        pytest.skip("one case is enough to see that it runs")
    seed = pytestconfig.getoption("first_seed") + number
    count = 2 if quick else DRAWS_OF_MANY_USERS if kind == "many users" else DRAWS
    turn = OBJECTIVES[(list(KINDS).index(kind) + 3 * seed) % len(OBJECTIVES)]
    cells = [
        (objective, surface)
        for objective, surface in product(OBJECTIVES, SURFACES)
        if (objective in COMPILED and "lossy" not in surface) or objective == turn
    ]
    found = benchmark.pedantic(
        lambda: list(shortfalls(draw_case(kind, seed, count), cells)), rounds=1
    )
    for objective, surface, relation, share in found:
        assert share.isfinite().all()
        for draw in (share > MARGIN).nonzero()[:, 0].tolist():
            design = f"{kind} {seed}, draw {draw}, {objective}, {surface}"
            print(f"{design}: {share[draw]:.1%} under {relation}")

    def worst(cell, longer):
        shares = [s.share for s in found if s[:2] == cell and (s.relation == LONGER) == longer]
        return torch.stack(shares).amax(0).tolist()

    rows = [
        {"objective": c[0], "surface": c[1], "broken": worst(c, False), "behind": worst(c, True)}
        for c in cells
    ]
    benchmark.extra_info.update(kind=kind, cells=rows)
