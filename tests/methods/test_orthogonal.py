import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.search.orthogonality.constraints import largest_cosine

pytestmark = pytest.mark.usefixtures("engine")


def assert_solved(channels, solution):
    assert (solution.status == rb.Status.CONVERGED).all()
    assert largest_cosine(channels.effective(solution.theta)).max() < 1e-10


@pytest.mark.parametrize(
    ("name", "share"), [("weighted_sinr", 0.9999), ("weighted_sinr_small", 0.997)]
)
def test_reaches_the_best_known_weighted_sinr(reference, name, share):
    channels, data = reference(name)
    for weight, best in zip(data["lambdas"], data["best_known"], strict=True):
        solution = rb.solve(
            channels, rb.WeightedSinr(data["power"], data["noise"], (weight, 1 - weight))
        )
        assert solution.method == "orthogonal"
        assert_solved(channels, solution)
        assert np.mean(solution.objective.cpu().numpy() / best) >= share


def test_reaches_the_best_known_sum_rate(reference):
    channels, data = reference("sum_rate")
    solution = rb.solve(channels, rb.SumRate(data["power"], data["noise"]), "orthogonal")
    assert_solved(channels, solution)
    assert solution.objective.mean() >= 0.998 * data["best_orthogonal"].mean()


def test_one_user_and_one_antenna_add_all_paths_in_phase(rayleigh):
    channels = rayleigh(antennas=1, users=1)
    solution = rb.solve(channels, rb.WeightedSinr(2, 0.5))
    paths = (channels.bs_ris[..., 0] * channels.ris_user[:, 0]).abs().sum(1)
    expected = 4 * (paths + channels.direct[:, 0, 0].abs()) ** 2
    # The ascent compares values in single precision, each a sum over 13 paths, squared.
    rounding = 2 * 13 * torch.finfo(torch.float32).eps
    torch.testing.assert_close(solution.objective, expected, rtol=rounding, atol=0)
    assert_solved(channels, solution)


@pytest.mark.parametrize("direct", [1.0, None])
def test_four_users_are_orthogonal_and_water_filled(rayleigh, direct):
    channels = rayleigh(elements=40, antennas=6, users=4, direct=direct)
    problem = rb.SumRate(1, (100, 300, 200, 100), (1, 2, 1, 3))
    solution = rb.solve(channels, problem, "orthogonal")
    assert_solved(channels, solution)
    powers = solution.precoders.abs().square().sum(-1)
    slopes = powers.new_tensor(problem.weights) * solution.sinr / (1 + solution.sinr) / powers
    level = slopes.nanmean(1, keepdim=True)
    assert ((slopes / level - 1).abs() < 1e-9)[powers > 0].all()
    thorough = rb.solve(channels, problem, rb.Orthogonal(starts=24))
    assert solution.objective.mean() > 0.99 * thorough.objective.mean()


def test_more_users_than_antennas_are_refused(rayleigh):
    with pytest.raises(rb.InputError, match="K ≤ M"):
        rb.solve(rayleigh(users=4), rb.SumRate(1, 1), "orthogonal")


def test_optima_inside_the_disc_are_found_unless_forbidden(device):
    channels = rb.scenario("paper-sum-rate").draw(40, device=device)
    free, unit = (
        rb.solve(channels, rb.WeightedSinr(1e-3, 2e-15, unit_modulus=flag))
        for flag in (False, True)
    )
    inside = free.theta.abs().amin(1) < 0.9
    assert inside.any()
    assert free.objective[inside].sum() > unit.objective[inside].sum()
    assert (unit.theta.abs() - 1).abs().max() < 1e-12
    assert_solved(channels, free)
    assert_solved(channels, unit)


@pytest.mark.parametrize("free_power", [False, True])
def test_min_sinr_feeds_the_starved_user(device, free_power):
    channels = rb.scenario("paper-sinr").draw(4, device=device)

    def solve(demand):
        return rb.solve(
            channels,
            rb.WeightedSinr(2, 1e-11, (0.2, 0.8), min_sinr=demand, free_power=free_power),
            "orthogonal",
        )

    plain, slack, bound, beyond = (solve(demand) for demand in (None, 1.0, 3e14, 1e17))
    assert plain.sinr.amin(1).max() < 3e14
    torch.testing.assert_close(slack.objective, plain.objective, rtol=1e-4, atol=0)
    assert_solved(channels, bound)
    assert (bound.sinr[:, 0] / 3e14 - 1).abs().max() < 1e-3
    assert (beyond.status == rb.Status.NO_FEASIBLE_POINT).all()


def test_a_weak_surface_cannot_make_channels_orthogonal(rayleigh):
    solution = rb.solve(rayleigh(direct=1e4), rb.WeightedSinr(1, 1), "orthogonal")
    assert (solution.status == rb.Status.NO_FEASIBLE_POINT).all()


def test_the_grid_search_beats_rounding(rayleigh):
    channels, problem = rayleigh(count=12, elements=24), rb.WeightedSinr(1, 1, phase_bits=1)
    smooth = rb.solve(channels, rb.WeightedSinr(1, 1, unit_modulus=True))
    rounded = rb.evaluate(channels, problem, smooth.theta.real.sign())
    solution = rb.solve(channels, problem)
    assert (solution.status == rb.Status.CONVERGED).all()
    assert rb.evaluate(channels, problem, solution.theta, solution.precoders).feasible.all()
    assert (solution.objective >= rounded.objective * (1 - 1e-9)).all()
    assert solution.objective.mean() > 1.02 * rounded.objective.mean()


def test_a_direct_link_that_hinders_does_not_unsettle_the_search(device):
    channels = rb.scenario("paper-sum-rate").draw(300, device=device)
    problem = rb.WeightedSinr(1e-3, 2e-15, (0.2, 0.8))
    ours, papers = (rb.solve(channels, problem, name).objective for name in ("orthogonal", "admm"))
    assert (ours < 0.99 * papers).sum() <= 2
    assert ours.mean() > 0.999 * papers.mean()
