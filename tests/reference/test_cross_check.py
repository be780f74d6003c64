import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.methods.admm import x_step
from risbc_torch.reference import relaxation

PROBLEM = rb.WeightedSinr(2.0, (0.1, 0.3), (0.2, 0.8))


def test_the_relaxation_matches_the_stored_bound(reference):
    channels, arrays = reference("weighted_sinr_small")
    share = arrays["lambdas"][0]
    problem = rb.WeightedSinr(arrays["power"], arrays["noise"], (share, 1 - share))
    check = rb.cross_check(channels[0], problem, rb.solve(channels[0], problem, "admm"))
    assert check.accurate.item()
    assert check.bound.item() == pytest.approx(arrays["sdr_bound"][0, 0], rel=1e-5)


@pytest.mark.parametrize("direct", [1.0, None])
def test_admm_closes_the_gap_where_the_relaxation_is_tight(rayleigh, direct):
    channels = rayleigh(count=6, elements=7, antennas=5, direct=direct)
    channels.bs_ris[1, 0, 0] = torch.nan
    solution = rb.solve(channels, PROBLEM, "admm")
    check = rb.cross_check(channels, PROBLEM, solution, count=4)
    assert check.realization.tolist() == [0, 2, 3, 4]
    assert (solution.status[check.realization] == rb.Status.CONVERGED).all()
    assert check.accurate.all()
    assert not check.x_steps.any()
    assert check.rank_one.any()
    assert check.gap.min() > -1e-5
    assert check.gap[check.rank_one].max() < 1e-3


def test_a_surface_too_weak_has_no_bound(rayleigh):
    channels = rayleigh(count=1, elements=3, direct=100.0)
    solution = rb.solve(channels, PROBLEM, "admm")
    assert solution.status.item() == rb.Status.NO_FEASIBLE_POINT
    assert np.isnan(rb.cross_check(channels, PROBLEM, solution).bound).all()


@pytest.mark.parametrize(
    ("problem", "sizes", "count", "words"),
    [
        (rb.SumRate(1.0, 1.0), {}, 1, "not SumRate"),
        (rb.WeightedSinr(1.0, 1.0), {"users": 3}, 1, "K = 3"),
        (rb.WeightedSinr(1.0, 1.0, free_power=True), {}, 1, "free_power"),
        (PROBLEM, {"elements": 257}, 1, "limit of 256"),
        (PROBLEM, {"elements": 5}, 1, "does not belong"),
        (PROBLEM, {}, 0, "count"),
    ],
)
def test_refusals(rayleigh, problem, sizes, count, words):
    solution = rb.solve(rayleigh(), PROBLEM, rb.Admm(max_iterations=1))
    with pytest.raises(rb.InputError, match=words):
        rb.cross_check(rayleigh(**sizes), problem, solution, count)


@pytest.mark.parametrize("problem", [PROBLEM, rb.SumRate(2.0, 0.1)], ids=["sinr", "rate"])
@pytest.mark.parametrize("form", ["fast", "exact"])
def test_x_steps_of_the_run_agree_with_cvxpy(rayleigh, problem, form):
    channels, method = rayleigh(count=2, elements=9), rb.Admm(x_step=form)
    check = rb.cross_check(channels, problem, rb.solve(channels, problem, method), method=method)
    assert check.x_steps.tolist() == [3, 3]
    assert np.isnan(check.bound).all() == (problem is not PROBLEM)
    # CVXPY is asked for 1e-8, and settles for 1e-4 where it says that it is inaccurate.
    assert (check.x_step_error < np.where(check.accurate, 1e-6, 1e-4)).all()
    # The fast form's error is at most of the order of the run's tolerance.
    assert check.last_step_error.max() < 1e-3
    header, first = check.lines([40, 41])[1:3]
    assert "x-steps" in header
    assert ("bound" in header) == (problem is PROBLEM)
    assert first.split()[0] == "40"


def test_a_wrong_x_step_is_found(rayleigh, monkeypatch):
    channels, solve = rayleigh(count=1), x_step.solve_stored

    def halfway(stored, centre, guess):
        optimum, guess = solve(stored, centre, guess)
        return optimum._replace(x=(optimum.x + centre) / 2), guess

    monkeypatch.setattr(x_step, "solve_stored", halfway)
    method = rb.Admm(x_step="exact", max_iterations=2)
    check = rb.cross_check(channels, PROBLEM, rb.solve(channels, PROBLEM, method), method=method)
    assert check.x_step_error.item() > 1e-3


def test_the_replay_follows_the_options_and_the_warm_start(rayleigh):
    channels = rayleigh(count=2, elements=6)
    solution = rb.solve(channels, PROBLEM, "admm")
    short = rb.Admm(max_iterations=1)
    cold, warm = (
        rb.cross_check(channels, PROBLEM, solution, method=short, warm_start=start)
        for start in (None, solution)
    )
    assert cold.x_steps.tolist() == warm.x_steps.tolist() == [1, 1]
    assert (warm.last_step_error < cold.last_step_error / 10).all()


def test_unbounded_steps_of_the_literal_schedule_are_not_compared(rayleigh):
    channels = rayleigh(count=1, elements=5, antennas=2)
    for penalty, steps in [(1e-4, 0), (100.0, 2)]:
        method = rb.Admm(schedule="literal", penalty=penalty, max_iterations=3)
        solution = rb.solve(channels, PROBLEM, method)
        check = rb.cross_check(channels, PROBLEM, solution, method=method)
        assert check.x_steps.item() == steps
    assert check.x_step_error.item() < (1e-6 if check.accurate.item() else 1e-4)


def test_an_inaccurate_check_says_so(rayleigh, monkeypatch, recwarn):
    channels, solve = rayleigh(count=1), relaxation.solve_program
    monkeypatch.setattr(
        relaxation,
        "solve_program",
        lambda program, **options: solve(program, **options, max_iters=5),
    )
    check = rb.cross_check(channels, PROBLEM, rb.solve(channels, PROBLEM))
    assert not check.accurate.any()
    assert "stopped short of its accuracy for realization 7" in check.lines([7])[-1]
    assert not recwarn
