"""What holds for each objective beyond the paper's two, on each kind of surface."""

import math

import pytest
import torch

import risbc_torch as rb
from risbc_torch.problems.registry import make_problem
from tests.methods.test_evaluate import slope_error

WEIGHTS = (1.0, 0.3, 0.6, 0.2, 0.4)
NAMES = ["min-power", "max-min-sinr", "energy-efficiency", "capacity"]
every_objective = pytest.mark.parametrize("name", NAMES)


def problem_of(name, users, snr=10.0, watt=1.0, **surface):
    """A problem that operates near `snr`, with powers counted in units of 1 / `watt`."""
    arguments = {
        "min-power": {"min_sinr": [snr * weight for weight in WEIGHTS[:users]]},
        "max-min-sinr": {"weights": WEIGHTS[:users]},
        "energy-efficiency": {"static_power": 0.2 * snr * watt, "amplifier_efficiency": 0.7},
    }.get(name, {})
    return make_problem(name, arguments | surface, {"power": snr * watt, "noise": watt})


def gain(problem, solution, other):
    ratio = solution.objective / other.objective
    return 1 / ratio if problem._quantity.lower_is_better else ratio


@pytest.mark.parametrize(
    ("name", "answer", "share"),
    [
        ("min-power", "least_power", 0.995),
        ("max-min-sinr", "max_min_sinr", 0.995),
        ("energy-efficiency", "efficiency", 0.995),
        ("capacity", "capacity", 0.999),
    ],
)
def test_reaches_the_best_known_values(reference, engine, name, answer, share):
    channels, data = reference("objectives")
    given = {key: value.tolist() for key, value in data.items() if value.size <= 4}
    if name != "min-power":
        del given["min_sinr"]
    problem = make_problem(name, {"unit_modulus": True}, given)
    solution = rb.solve(channels, problem)
    assert solution.method == "joint"
    assert (solution.status == rb.Status.CONVERGED).all()
    ratio = solution.objective.cpu().numpy() / data[answer]
    assert (1 / ratio if name == "min-power" else ratio).mean() >= share


@pytest.mark.parametrize("name", [*NAMES, "sum-rate", "weighted-sinr"])
@pytest.mark.parametrize(
    "surface",
    [
        {},
        {"unit_modulus": True},
        {"phase_bits": 2},
        {"amplitude": "practical"},
        {"amplitude": {"minimum": 0.5}, "phase_bits": 1},
    ],
    ids=lambda surface: "-".join(surface),
)
def test_designs_are_feasible_and_beat_the_fixed_surfaces(rayleigh, engine, name, surface):
    channels, problem = rayleigh(count=3, elements=8), problem_of(name, 2, **surface)
    solutions = [rb.solve(channels, problem, m) for m in ("joint", "random-ris", "dft-ris")]
    for solution in solutions:
        scored = rb.evaluate(channels, problem, solution.theta, solution.precoders)
        assert (solution.status == rb.Status.CONVERGED).all()
        assert scored.feasible.all()
        torch.testing.assert_close(scored.objective, solution.objective)
        assert gain(problem, solution, rb.evaluate(channels, problem, solution.theta)).min() > 0.999
        assert gain(problem, solutions[0], solution).min() >= 1


@every_objective
def test_units_chunks_and_invalid_neighbours_change_no_answer(rayleigh, engine, name):
    channels = rayleigh(count=5, antennas=4, users=3)
    expected = rb.solve(channels, problem_of(name, 3))
    faint = rb.Channels(1e-9 * channels.bs_ris, 1e3 * channels.ris_user, 1e-6 * channels.direct)
    faint.bs_ris[1, 0, 0] = math.nan
    problem = problem_of(name, 3, watt=1e3, noise=1e-9)
    solution = rb.solve(faint, problem, chunk_size=2)
    assert solution.status.tolist() == [0, rb.Status.INVALID_INPUT, 0, 0, 0]
    unit = {"min-power": 1e3, "energy-efficiency": 1e-3}.get(name, 1)
    valid = [0, 2, 3, 4]
    torch.testing.assert_close(
        solution.objective[valid], unit * expected.objective[valid], rtol=1e-4, atol=0
    )


@every_objective
@pytest.mark.parametrize("snr_db", [-20, 160])
@pytest.mark.parametrize("users", [2, 5])
def test_the_status_is_honest_at_any_snr(rayleigh, engine, name, users, snr_db):
    channels, problem = rayleigh(count=4, users=users), problem_of(name, users, 10 ** (snr_db / 10))
    channels.bs_ris[0], channels.direct[0] = 0, 0
    solution = rb.solve(channels, problem)
    assert all(t.isfinite().all() for t in (solution.objective, solution.sinr, solution.precoders))
    fails = [name == "min-power"] + [name == "min-power" and users == 5 and snr_db > 0] * 3
    assert solution.status.tolist() == [rb.Status.NO_FEASIBLE_POINT * fail for fail in fails]
    scored = rb.evaluate(channels, problem, solution.theta, solution.precoders)
    assert torch.equal(scored.status, solution.status)


@every_objective
@pytest.mark.parametrize(("users", "snr"), [(1, 10), (3, 0.01), (3, 1e16), (5, 1)])
def test_evaluate_has_the_gradient_of_the_optimum(rayleigh, name, users, snr):
    theta, direction = rayleigh(seed=9).ris_user.unbind(1)
    channels, problem = rayleigh(users=users, antennas=4), problem_of(name, users, snr)
    scored, error = slope_error(channels, problem, 0.3 * theta, direction, step=1e-4)
    assert scored.feasible.all()
    # A search stops within 1e-9 of the optimum, and so within its root of the best variables.
    assert error.max() < 1e-3


@every_objective
def test_the_history_moves_towards_the_objective(rayleigh, name):
    problem = problem_of(name, 3)
    solution = rb.solve(rayleigh(users=3), problem, history=True)
    trace = solution.history["objective"]
    torch.testing.assert_close(trace[:, -1], solution.objective, rtol=1e-4, atol=0)
    assert ((trace[:, 0] > trace[:, -1]) == problem._quantity.lower_is_better).all()


@every_objective
@pytest.mark.parametrize("method", ["admm", "orthogonal", "sdr", "fp"])
def test_other_methods_refuse_by_name(rayleigh, name, method):
    problem = problem_of(name, 2)
    message = f"{method} does not solve {type(problem).__name__}. Use joint"
    with pytest.raises(rb.InputError, match=message):
        rb.solve(rayleigh(), problem, method)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("min-power", {}, "needs min_sinr"),
        ("min-power", {"min_sinr": 0}, "'0 dB'"),
        ("capacity", {"weights": (1, 2)}, "capacity argument 'weights'"),
        ("energy-efficiency", {}, "needs static_power"),
        ("energy-efficiency", {"static_power": "0 W"}, "power goes to zero"),
        ("energy-efficiency", {"static_power": -1}, "not negative"),
        ("energy-efficiency", {"static_power": 1, "amplifier_efficiency": 80}, "at most 1"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises(rb.InputError, match=message):
        make_problem(name, arguments, {"power": 1, "noise": 1})


def test_a_sources_budget_is_no_cap_on_the_least_power():
    source = {"power": 2, "noise": 1, "weights": (1, 2), "unit_modulus": True}
    assert make_problem("min-power", {"min_sinr": 3, "amplitude": "practical"}, source) == (
        rb.MinPower(noise=1, min_sinr=3, amplitude=rb.PracticalAmplitude())
    )
