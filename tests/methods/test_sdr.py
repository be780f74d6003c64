import numpy as np

import risbc_torch as rb
from risbc_torch.search.orthogonality.constraints import largest_cosine


def test_solves_exactly_where_cvxpy_finds_rank_one(rayleigh):
    channels, problem = rayleigh(count=6, elements=8), rb.WeightedSinr(1, 1, (0.3, 0.7))
    solution = rb.solve(channels, problem, "sdr", certify=True)
    check = rb.cross_check(channels, problem, solution, count=6)
    assert check.accurate.all()
    np.testing.assert_allclose(solution.upper_bound.cpu(), check.bound, rtol=5e-4)
    assert check.rank_one.any()
    assert (solution.status.cpu().numpy()[check.rank_one] == rb.Status.CONVERGED).all()
    assert check.gap[check.rank_one].max() < 1e-4


def test_failures_are_reported_as_failures(device):
    channels = rb.scenario("paper-sinr").draw(8, device=device)
    easy = rb.solve(channels, rb.WeightedSinr(2, 1e-11, (0.1, 0.9)), "sdr")
    hard = rb.solve(channels, rb.WeightedSinr(2, 1e-11), "sdr")
    assert (easy.status == rb.Status.CONVERGED).all()
    failed = hard.status == rb.Status.NO_FEASIBLE_POINT
    assert failed.sum() >= 6
    assert (failed == (largest_cosine(channels.effective(hard.theta)) > 1e-10)).all()


def test_randomization_helps_where_the_rank_is_above_one(rayleigh):
    channels, problem = rayleigh(count=20, elements=40, antennas=8), rb.WeightedSinr(1, 1)
    alone, drawn = (
        rb.solve(channels, problem, rb.Sdr(randomizations=count, max_cosine=0.05))
        for count in (0, 300)
    )
    assert drawn.counts()[rb.Status.CONVERGED] > alone.counts()[rb.Status.CONVERGED]
