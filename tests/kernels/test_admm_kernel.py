"""The kernel of `admm` takes the same steps as its torch form, and ends at the same designs."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.methods.admm import method as admm_method
from risbc_torch.methods.admm.runs import CHECK_EVERY
from risbc_torch.solving.engine import choose_kernel
from tests.interrupts import ends_by_ctrl_c
from tests.methods.test_admm import DAMAGE, RATE, SINR, both

EPSILON = torch.finfo(torch.float32).eps
# A step is some hundred roundings deep, and the starts and the polish are as many again. Anderson's
# ridge lets it magnify an error 10⁴ times, which single steps seldom come near.
PLAIN, ACCELERATED = 1e3 * EPSILON, 1e4 * EPSILON
FIELDS = ("theta", "precoders", "sinr", "status", "iterations")


@pytest.fixture
def draw(rayleigh):
    return lambda *sizes, **options: rayleigh(*sizes, **options).to("cpu")


def on_both_engines(channels, problem, method, **options):
    return [
        rb.solve(channels, problem, method, engine=name, **options)
        for name in ("compiled", "torch")
    ]


def assert_same_points(solutions, tolerance):
    """Most realizations agree. In the others, rounding may have tipped a comparison."""
    ours, theirs = solutions
    distances = (ours.theta - theirs.theta).abs().square().mean(1).sqrt()
    same = (distances < tolerance) & (ours.iterations == theirs.iterations)
    assert (same & (ours.status == theirs.status)).double().mean() >= 0.75


def assert_same_designs(channels, problem, method="admm", **options):
    ours, theirs = on_both_engines(channels, problem, method, **options)
    assert torch.equal(ours.status, theirs.status)
    assert ours.solved.any()
    means = [solution.objective[solution.solved].mean() for solution in (ours, theirs)]
    torch.testing.assert_close(*means, rtol=5e-4, atol=0)
    # Rounding moves the end of a run by a check or two, in either direction.
    gaps = (ours.iterations - theirs.iterations).double()
    assert gaps.mean().abs() < 2 + 3 * gaps.std() / len(gaps) ** 0.5
    scored = rb.evaluate(channels, problem, ours.theta, ours.precoders)
    assert scored.feasible.all()
    torch.testing.assert_close(ours.objective, scored.objective, rtol=1e-7, atol=0)
    return ours, theirs


@both
@pytest.mark.parametrize(
    ("elements", "antennas", "direct"), [(15, 4, 1.0), (16, 3, None), (33, 9, 0.3), (7, 5, 1.0)]
)
@pytest.mark.parametrize("steps", [1, 14])
def test_plain_steps_reach_the_same_point(draw, problem, elements, antennas, direct, steps):
    channels = draw(12, elements, antennas, direct=direct)
    method = rb.Admm(max_iterations=steps, memory=0)
    assert_same_points(on_both_engines(channels, problem, method), PLAIN)


@both
@pytest.mark.parametrize(
    "options", [{}, {"memory": 1}, {"memory": 4}, {"memory": 32}, {"x_step_rounds": 3}], ids=str
)
def test_accelerated_steps_reach_the_same_point(draw, problem, options):
    method = rb.Admm(max_iterations=11, **options)
    assert_same_points(on_both_engines(draw(12, 19, 3), problem, method), ACCELERATED)


@both
def test_stalled_runs_raise_their_penalties_and_are_given_up_alike(draw, problem):
    channels, method = draw(12, 6, 3, direct=30.0), rb.Admm(memory=0)
    ours, theirs = on_both_engines(channels, problem, method)
    assert (theirs.status == rb.Status.NO_FEASIBLE_POINT).double().mean() > 0.5
    assert torch.equal(ours.status, theirs.status)
    method = replace(method, max_iterations=30)
    penalties = rb.solve(channels, problem, method, history=True).history["penalty"]
    assert penalties[:, -1].median() > 1
    assert_same_points(on_both_engines(channels, problem, method), ACCELERATED)


@both
@pytest.mark.parametrize("kind", ["complex", "real"])
def test_a_warm_start_leads_to_the_same_point(draw, problem, kind):
    channels = draw(12, 17, 3)
    start = 0.9 * channels.ris_user[:, 0].sgn() if kind == "complex" else np.ones(17)
    method = rb.Admm(max_iterations=14, memory=0)
    assert_same_points(on_both_engines(channels, problem, method, warm_start=start), PLAIN)


@pytest.mark.parametrize(("name", "count"), [("paper-sinr", 24), ("paper-sum-rate", 100)])
def test_the_papers_scenarios(name, count):
    scenario = rb.scenario(name)
    assert_same_designs(scenario.draw(count), scenario.problem())


@pytest.mark.parametrize(
    "problem",
    [
        rb.WeightedSinr(1, 1e-16, (1, 0)),
        rb.WeightedSinr(1, 1e4, (0.2, 0.8)),
        rb.SumRate(1, 1e-16, (3, 3)),
        rb.SumRate(1, (1, 30)),
    ],
    ids=["one weight", "-40 dB", "160 dB", "unequal noise"],
)
def test_whole_runs_end_at_the_same_designs(draw, problem):
    assert_same_designs(draw(16, 20, 5, direct=None), problem, rb.Admm(tolerance=2e-5))


@pytest.mark.parametrize(("antennas", "noise"), [(1, 1e3), (3, 500), (3, (1e4, 10))])
def test_the_same_user_is_served_alone(draw, antennas, noise):
    ours, theirs = assert_same_designs(draw(16, 12, antennas), rb.SumRate(1, noise))
    assert (theirs.sinr == 0).any()
    assert torch.equal(ours.sinr == 0, theirs.sinr == 0)


@both
def test_degenerate_realizations_get_the_same_status(draw, problem):
    channels = draw(1 + len(DAMAGE))
    for row, (damage, _) in enumerate(DAMAGE.values(), 1):
        damage(channels.bs_ris[row], channels.ris_user[row], channels.direct[row])
    ours, theirs = on_both_engines(channels, problem, rb.Admm(max_iterations=240))
    assert torch.equal(ours.status, theirs.status)
    assert torch.equal(ours.objective.isfinite(), ours.status != rb.Status.INVALID_INPUT)
    solved = ours.solved
    torch.testing.assert_close(ours.objective[solved], theirs.objective[solved], rtol=5e-4, atol=0)


def test_the_certificate_follows_the_kernel(draw):
    solution = rb.solve(draw(), SINR, "admm", engine="compiled", certify=True)
    assert (solution.objective <= solution.upper_bound * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_step": "exact"}, "the exact x-step"),
        ({"schedule": "literal"}, "the literal schedule"),
        ({"tolerance": 1e-6}, "a tolerance below 1e-05"),
    ],
)
def test_what_the_kernel_lacks_is_left_to_torch(draw, options, words):
    request = draw(1), SINR, rb.Admm(max_iterations=1, **options)
    assert rb.solve(*request).engine == "torch"
    with pytest.raises(rb.InputError, match=words):
        rb.solve(*request, engine="compiled")


@pytest.mark.parametrize("name", ["compiled", "torch"])
def test_both_engines_refuse_cascaded_channels(draw, name):
    links = draw(2)
    paths = links.ris_user.conj()[..., None] * links.bs_ris[:, None]
    with pytest.raises(rb.InputError, match="cascaded channels"):
        rb.solve(rb.Channels.from_cascaded(paths), SINR, "admm", engine=name)


@both
def test_neighbours_and_the_types_of_options_change_no_bit(draw, problem):
    channels, order = draw(20, 6, 3, direct=3.0), torch.arange(19, 0, -2)
    channels.bs_ris[4] = 0
    whole = rb.solve(channels, problem, rb.Admm(max_iterations=10**6, memory=3), engine="compiled")
    unusual = rb.Admm(max_iterations=10**30, memory=np.int64(3), penalty=3)
    part = rb.solve(channels[order], problem, unusual, engine="compiled", chunk_size=3)
    for name in FIELDS:
        assert torch.equal(getattr(part, name), getattr(whole, name)[order])


@pytest.mark.parametrize(("problem", "products"), [(SINR, 4), (RATE, 6)], ids=["sinr", "rate"])
def test_each_step_counts_its_products(draw, problem, products):
    channels = draw(4, 40, 3)
    kernel = choose_kernel("compiled", rb.Admm(), problem, channels.device)
    start = rb.solve(channels, problem, "admm").theta.conj_physical()
    # So near the answer, the polish takes as many steps after three iterations as after two.
    fewer, more = (
        kernel.run(rb.Admm(max_iterations=steps), problem, channels, start).products
        for steps in (2, 3)
    )
    assert (more - fewer).median() == products


def test_runs_are_dropped_and_end_at_the_same_checks(draw, monkeypatch):
    channels, seen, best_run = draw(100, 24, 2), [], admm_method._best_run

    def watched(batch, runs):
        seen.append(runs)
        return best_run(batch, runs)

    monkeypatch.setattr(admm_method, "_best_run", watched)
    theirs = rb.solve(channels, SINR, "admm", engine="torch")
    ours = choose_kernel("compiled", rb.Admm(), SINR, channels.device).run(
        rb.Admm(), SINR, channels
    )
    assert (ours.iterations == theirs.iterations).double().mean() >= 0.75
    # The losers' steps show only in the products, of which a step takes four. The rest are those
    # of the starts, and of a polish that varies by less than the steps of one check.
    rest = ours.products - 4 * seen[0].iterations.view(-1, 2).sum(1)
    assert ((rest - rest.median()).abs() < 4 * CHECK_EVERY).double().mean() >= 0.75


@both
def test_ctrl_c_ends_a_run_that_would_take_hours(draw, problem):
    before = rb.solve(draw(), problem, "admm", engine="compiled")
    large = draw(1, 4096, 64)[[0] * 4]
    method = rb.Admm(max_iterations=10**9, tolerance=1e-5, penalty=1e3, memory=0, x_step_rounds=100)
    with ends_by_ctrl_c():
        rb.solve(large, problem, method, engine="compiled")
    assert torch.equal(rb.solve(draw(), problem, "admm", engine="compiled").theta, before.theta)
