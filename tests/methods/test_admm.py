"""What `admm` reaches, and how it reports it."""

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.search.orthogonality.constraints import largest_cosine

SINR = rb.WeightedSinr(2.0, (0.1, 0.4), (0.3, 0.7))
RATE = rb.SumRate(2.0, (0.1, 0.4))
engines = pytest.mark.usefixtures("engine")
both = pytest.mark.parametrize("problem", [SINR, RATE], ids=["sinr", "rate"])


def converged(channels, problem, method="admm", **options):
    solution = rb.solve(channels, problem, method, **options)
    assert (solution.status == rb.Status.CONVERGED).all()
    return solution


def assert_within_limits(solution, problem):
    assert solution.theta.abs().max() <= 1 + 1e-12
    assert solution.precoders.abs().square().sum((1, 2)).max() <= problem.power * (1 + 1e-12)


@pytest.mark.parametrize(
    ("name", "mean", "least"), [("weighted_sinr", 0.999, 0.99), ("weighted_sinr_small", 0.99, 0.9)]
)
@engines
def test_weighted_sinr_reaches_the_best_known(reference, name, mean, least):
    channels, arrays = reference(name)
    for share, best, bound in zip(
        *map(arrays.get, ("lambdas", "best_known", "sdr_bound")), strict=True
    ):
        problem = rb.WeightedSinr(arrays["power"], arrays["noise"], (share, 1 - share))
        objective = converged(channels, problem).objective.cpu().numpy()
        assert np.mean(objective / best) >= mean
        assert np.min(objective / best) >= least
        assert (objective <= bound * (1 + 1e-5)).all()


@engines
def test_sum_rate_reaches_the_best_known(reference):
    channels, arrays = reference("sum_rate")
    solution = converged(channels, rb.SumRate(arrays["power"], arrays["noise"]))
    assert solution.objective.mean() >= 0.98 * arrays["best_orthogonal"].mean()


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
@engines
def test_the_papers_scenario_ends_orthogonal(device, share):
    scenario = rb.scenario("paper-sinr")
    channels, problem = (
        scenario.draw(12, device=device),
        scenario.problem(weights=(share, 1 - share)),
    )
    solution = converged(channels, problem)
    h = channels.effective(solution.theta)
    assert largest_cosine(h).max() < 1e-12
    free = h.abs().square().sum(-1) * problem.power / 2 / problem.noise
    torch.testing.assert_close(solution.sinr, free, rtol=1e-6, atol=0)


@both
def test_the_end_is_a_kkt_point_to_the_tolerance(rayleigh, problem):
    channels = rayleigh()
    for tolerance, accuracy in [(None, 1e-2), (1e-9, 1e-7)]:
        solution = converged(channels, problem, rb.Admm(tolerance=tolerance))
        residual = rb.kkt_residual(channels, problem, solution.theta, simplified=problem is RATE)
        assert residual.max() < accuracy
        assert_within_limits(solution, problem)


def test_the_certificate_bounds_the_objective(rayleigh):
    solution = converged(rayleigh(), SINR, certify=True)
    assert (solution.objective <= solution.upper_bound * (1 + 1e-9)).all()
    assert (solution.objective >= 0.9 * solution.upper_bound).all()


@both
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@engines
def test_scale_changes_no_answer(rayleigh, problem, scale):
    channels = rayleigh()
    scaled = rb.Channels(channels.bs_ris * scale, channels.ris_user, channels.direct * scale)
    noise = [scale**2 * power for power in problem.noise]
    plain = converged(channels, problem)
    other = converged(scaled, type(problem)(problem.power, noise, problem.weights))
    torch.testing.assert_close(other.objective, plain.objective, rtol=1e-5, atol=0)
    torch.testing.assert_close(other.theta, plain.theta, rtol=0, atol=1e-2)


@both
@engines
def test_unequal_noise_is_a_weaker_channel(rayleigh, problem):
    channels = rayleigh()
    loss = channels.direct.new_tensor([[1], [0.5]])
    weaker = rb.Channels(channels.bs_ris, channels.ris_user * loss, channels.direct * loss)
    equal = converged(weaker, type(problem)(2.0, 0.1, problem.weights))
    torch.testing.assert_close(equal.sinr, converged(channels, problem).sinr, rtol=1e-3, atol=0)


@pytest.mark.parametrize("strong", [0, 1])
@engines
def test_a_low_snr_serves_one_user_in_closed_form(rayleigh, strong):
    # With one antenna, the best surface lines every path up with the direct link.
    channels, noise = rayleigh(antennas=1), [1e5, 1e5]
    noise[strong] = 1e3
    solution = converged(channels, rb.SumRate(1.0, noise))
    paths = (channels.bs_ris[..., 0] * channels.ris_user[:, strong]).abs().sum(1)
    best = (paths + channels.direct[:, strong, 0].abs()).square() / 1e3
    torch.testing.assert_close(solution.sinr[:, strong], best, rtol=1e-6, atol=0)
    assert (solution.precoders[:, 1 - strong] == 0).all()


@both
@engines
def test_a_warm_start_at_the_answer_ends_at_once(rayleigh, problem):
    channels = rayleigh()
    cold = converged(channels, problem)
    warm = converged(channels, problem, warm_start=cold)
    assert warm.iterations.sum() < cold.iterations.sum() / 2
    torch.testing.assert_close(warm.objective, cold.objective, rtol=1e-4, atol=0)


@both
@pytest.mark.parametrize("value", [0.0, 1.0])
@engines
def test_a_crude_warm_start_still_converges(rayleigh, problem, value):
    channels = rayleigh()
    warm = converged(channels, problem, warm_start=np.full(12, value))
    assert warm.objective.mean() > 0.8 * converged(channels, problem).objective.mean()


@both
def test_history_ends_at_the_design_and_changes_nothing(rayleigh, problem):
    channels = rayleigh()
    solution = converged(channels, problem, history=True, chunk_size=4)
    history = solution.history
    assert {trace.shape for trace in history.values()} == {(6, int(solution.iterations.max()))}
    assert solution.iterations.unique().numel() > 1
    torch.testing.assert_close(history["objective"][:, -1], solution.objective)
    assert (history["objective"] <= history["model_objective"] * (1 + 1e-6)).all()
    assert (history["primal_residual"][:, -1] <= 1e-4).all()
    assert (history["dual_residual"][:, -1] < history["dual_residual"][:, 0]).all()
    assert torch.equal(
        solution.theta, converged(channels, problem, chunk_size=4, engine="torch").theta
    )


@pytest.mark.parametrize("options", [{"memory": 0, "penalty": 8.0}, {"x_step_rounds": 4}])
def test_options_lead_to_the_same_optimum(rayleigh, options):
    channels = rayleigh(count=3)
    other = converged(channels, SINR, rb.Admm(max_iterations=3000, **options))
    torch.testing.assert_close(
        other.objective, converged(channels, SINR).objective, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize(("name", "count"), [("paper-sinr", 4), ("paper-sum-rate", 20)])
def test_exact_x_steps_give_the_same_mean(device, name, count):
    scenario = rb.scenario(name)
    channels, problem = scenario.draw(count, device=device), scenario.problem()
    fast, exact = (converged(channels, problem, rb.Admm(x_step=form)) for form in ("fast", "exact"))
    torch.testing.assert_close(exact.objective.mean(), fast.objective.mean(), rtol=1e-4, atol=0)


@both
@engines
def test_the_iteration_limit_is_reported(rayleigh, problem):
    solution = rb.solve(rayleigh(), problem, rb.Admm(max_iterations=7))
    assert (solution.status == rb.Status.ITERATION_LIMIT).all()
    assert (solution.iterations == 7).all()
    assert_within_limits(solution, problem)


DAMAGE = {
    "not a number": (lambda f, g, d: f[0].fill_(torch.nan), rb.Status.INVALID_INPUT),
    "zero channel": (lambda f, g, d: [link.zero_() for link in (f, g, d)], rb.Status.CONVERGED),
    "one zero user": (lambda f, g, d: (g[1].zero_(), d[1].zero_()), rb.Status.CONVERGED),
    "identical users": (lambda f, g, d: (g[1].copy_(g[0]), d[1].copy_(d[0])), None),
    "line of sight": (lambda f, g, d: [link.fill_(1) for link in (f, g, d)], None),
    "weak surface": (lambda f, g, d: f.mul_(1e-4), None),
}


@both
@pytest.mark.parametrize("case", DAMAGE)
@engines
def test_a_degenerate_realization_is_honest_and_alone(rayleigh, problem, case):
    channels, (damage, status) = rayleigh(count=3), DAMAGE[case]
    method = rb.Admm(max_iterations=240)
    sound = converged(channels[::2], problem, method)
    damage(channels.bs_ris[1], channels.ris_user[1], channels.direct[1])
    solution = rb.solve(channels, problem, method)
    expected = rb.Status.NO_FEASIBLE_POINT if status is None else status
    assert solution.status.tolist() == [0, expected, 0]
    assert solution.objective[1].isnan() == (status == rb.Status.INVALID_INPUT)
    torch.testing.assert_close(solution.objective[::2], sound.objective, rtol=1e-5, atol=0)


@both
def test_exact_steps_treat_degenerate_realizations_alike(rayleigh, problem):
    channels, expected = rayleigh(count=1 + len(DAMAGE)), [rb.Status.CONVERGED]
    for row, (damage, status) in enumerate(DAMAGE.values(), 1):
        damage(channels.bs_ris[row], channels.ris_user[row], channels.direct[row])
        expected.append(rb.Status.NO_FEASIBLE_POINT if status is None else status)
    solution = rb.solve(channels, problem, rb.Admm(x_step="exact", max_iterations=120))
    assert solution.status.tolist() == expected


@both
@pytest.mark.parametrize("schedule", ["scale-free", "literal"])
@pytest.mark.parametrize(("elements", "antennas"), [(8, 1), (1, 3), (1, 1), (3, 5)])
def test_small_sizes_claim_no_more_than_they_reach(rayleigh, problem, schedule, elements, antennas):
    channels = rayleigh(elements=elements, antennas=antennas)
    solution = rb.solve(channels, problem, rb.Admm(schedule=schedule, max_iterations=36))
    assert solution.objective.isfinite().all()
    assert_within_limits(solution, problem)
    received = (channels.effective(solution.theta).conj() @ solution.precoders.mT).abs().square()
    served = solution.precoders.abs().amax(-1) > 0
    leaked = torch.stack([received[:, 0, 1], received[:, 1, 0]], 1) * served
    clean = leaked.amax(1) <= 1e-18 * received.amax((1, 2))
    assert clean[solution.status != rb.Status.NO_FEASIBLE_POINT].all()


@pytest.mark.parametrize(
    ("problem", "sizes", "words"),
    [
        (SINR, {"antennas": 257}, "limit of 256"),
        (rb.SumRate(1.0, 1.0), {"users": 3}, "K = 3"),
        (rb.WeightedSinr(1.0, 1.0), {"users": 1}, "K = 1"),
        (rb.SumRate(1.0, 1.0, (1, 2)), {}, "unequal rate weights"),
        (rb.SumRate(1.0, 1.0, min_sinr=1.0), {}, "min_sinr"),
        (rb.SumRate(1.0, 1.0, unit_modulus=True), {}, "unit_modulus"),
        (rb.SumRate(1.0, 1.0, phase_bits=2), {}, "phase_bits"),
        (rb.WeightedSinr(1.0, 1.0, free_power=True), {}, "free_power"),
    ],
)
def test_problems_are_refused_by_name(rayleigh, problem, sizes, words):
    with pytest.raises(rb.InputError, match=words):
        rb.solve(rayleigh(**sizes), problem, "admm")


@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "litteral"},
        {"max_iterations": 0},
        {"tolerance": -1.0},
        {"penalty": 2.0},
        {"memory": 1.5},
        {"x_step_rounds": 0},
        {"x_step": "exakt"},
        {"x_step": ["exact"]},
        {"x_step": "fast", "schedule": "literal"},
        {"x_step_rounds": 2, "x_step": "exact"},
        {"seed": -1},
        {"memory": 3, "schedule": "literal"},
    ],
)
def test_options_are_refused_by_name(options):
    with pytest.raises(rb.InputError, match=next(iter(options))):
        rb.Admm(**options)
