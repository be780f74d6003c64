"""The steps inside `admm`: against CVXPY, against the paper's formulas, and their memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import risbc_torch as rb
from benchmarks.operators import take_census
from risbc_torch.methods.admm import literal as admm_literal
from risbc_torch.methods.admm import method as admm_method
from risbc_torch.methods.admm import penalties as admm_penalties
from risbc_torch.methods.admm import runs as admm_runs
from risbc_torch.methods.admm import x_step
from risbc_torch.methods.admm.iteration import conclude, subproblem
from risbc_torch.methods.admm.updates import z_step
from risbc_torch.numerics import qcqp, qcqp_stored
from risbc_torch.numerics.qcqp_step import reduced
from risbc_torch.numerics.tensors import inner, norm2, tree_map
from risbc_torch.search.orthogonality.constraints import ORTHOGONAL_COSINE
from risbc_torch.search.orthogonality.polish import polish
from tests.numerics.qcqp_checks import assert_certified, compare_with_cvxpy

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.parametrize("engine", ["torch"], indirect=True),
]

SINR, RATE = rb.WeightedSinr(2.0, 0.1, (0.3, 0.7)), rb.SumRate(2.0, 0.1)
both = pytest.mark.parametrize("problem", [SINR, RATE], ids=["sinr", "rate"])
forms = pytest.mark.parametrize(
    "form", [{}, {"x_step": "exact"}, {"schedule": "literal"}], ids=["fast", "exact", "literal"]
)


@pytest.fixture
def spy(monkeypatch):
    """Keep the arguments of every call of a module's function."""

    def watch(module, name):
        calls, function = [], getattr(module, name)

        def wrapper(*arguments):
            calls.append(tree_map(torch.clone, arguments))
            return function(*arguments)

        monkeypatch.setattr(module, name, wrapper)
        return calls

    return watch


@both
@pytest.mark.parametrize("elements", [8, 20], ids=["whole space", "row space"])
def test_every_exact_step_of_a_run_is_the_global_optimum(rayleigh, spy, problem, elements):
    calls, channels = spy(admm_runs, "conclude"), rayleigh(count=2, elements=elements)
    solution = rb.solve(channels, problem, rb.Admm(x_step="exact"))
    assert (solution.status == rb.Status.CONVERGED).all()
    assert len(calls) >= solution.iterations.max()
    for index, (data, _, step, found) in enumerate(calls):
        posed = x_step.exact_form(data, step)
        dense, move = reduced(posed, posed.maps), found.move * data[0].metric.sqrt()
        assert_certified(dense, move, found.multiplier[:, 0])
        if index in (0, len(calls) - 1) and elements == 8:
            compare_with_cvxpy(dense, move)


def test_one_stored_decomposition_proves_all_exact_steps_of_algorithm_1(spy):
    steps, stored, rays = spy(admm_runs, "conclude"), spy(qcqp_stored, "eigh"), spy(qcqp, "eigh")
    scenario = rb.scenario("paper-sinr")
    solution = rb.solve(scenario.draw(2), scenario.problem(), rb.Admm(x_step="exact"))
    assert (solution.status == rb.Status.CONVERGED).all()
    assert (len(stored), len(rays)) == (1, 0)
    for data, _, step, found in steps[::5]:
        # Both stop at an error of 1e-12 in the value, or its root in the point.
        torch.testing.assert_close(found[:2], x_step.exact_step(data, step)[:2], rtol=0, atol=1e-5)


@both
@pytest.mark.parametrize("options", [{"x_step": "exact"}, {"x_step_rounds": 100}], ids=str)
def test_the_merit_is_the_augmented_lagrangian(rayleigh, spy, problem, options):
    calls = spy(admm_runs, "conclude")
    rb.solve(rayleigh(count=2), problem, rb.Admm(max_iterations=3, tolerance=1e-6, **options))
    (model, penalties), _, step, found = arguments = calls[-1]
    h = model.links.effective(step.centre + found.move)
    expected = (model.metric * (found.move.abs().square() - step.dual.abs().square())).sum(1)
    if step.splitting is None:
        expected -= (penalties.weights * norm2(h)).sum(1)
    else:
        z, dual = step.splitting[:2]
        first, second = (model.snr * norm2(torch.stack([h[:, 0], z], 1))).unbind(1)
        expected -= 2 * penalties.unit[:, 0] * (first * second + 2 * first + 2 * second).sqrt()
        expected -= penalties.weights[:, 1] * (norm2(h[:, 1] - z + dual) - norm2(dual))
    torch.testing.assert_close(conclude(*arguments).merit, expected, rtol=1e-6, atol=0)


@both
def test_a_run_that_only_rounding_has_stalled_is_given_up_but_polished(rayleigh, problem):
    solution = rb.solve(rayleigh(count=2), problem, rb.Admm(tolerance=1e-30, max_iterations=5000))
    assert (solution.iterations < 5000).all()
    assert (solution.status == rb.Status.ITERATION_LIMIT).all()


def test_the_polish_could_not_have_saved_the_runs_that_it_is_spared(rayleigh, spy):
    calls, polishes = spy(admm_method, "_polished"), spy(admm_method, "polish")
    rb.solve(rayleigh(count=12, elements=6, direct=12.0), RATE, "admm")
    ((links, x, given_up),), ((_, tried),) = calls, polishes
    assert 0 < len(tried) == (~given_up).sum() < len(x)
    assert (polish(links, x).cosine[given_up] > ORTHOGONAL_COSINE).all()


@both
def test_rounds_of_the_fast_form_reach_the_exact_step(rayleigh, spy, problem):
    calls = spy(admm_runs, "advance")
    solution = rb.solve(rayleigh(count=1, elements=8), problem, rb.Admm(tolerance=1e-6, penalty=5))
    assert solution.status.item() == rb.Status.CONVERGED
    for data, state, *_ in (calls[0], calls[3], calls[10], calls[-1]):
        step = subproblem(data, state.point)
        exact = x_step.exact_step(data, step)
        # The general solver stops at an error of 1e-12 in the value, or its root in the point.
        torch.testing.assert_close(
            x_step.fast_step(data, step, 100)[:2], exact[:2], rtol=0, atol=1e-5
        )
    torch.testing.assert_close(x_step.fast_step(data, step, 1).move, exact.move, rtol=0, atol=1e-4)


@both
def test_the_largest_eigenvalue_is_approached_from_below(rayleigh, spy, problem):
    calls = spy(admm_penalties, "largest_eigenvalue")
    rb.solve(rayleigh(count=20), problem, rb.Admm(max_iterations=1, tolerance=1e-6))
    model, weights = calls[0]
    exact = torch.linalg.matrix_norm(
        (model.maps() * weights.sqrt()[..., None, None]).flatten(1, 2), 2
    )
    ratio = admm_penalties.largest_eigenvalue(model, weights) / exact.square()
    # Above one half, the exact x-step's default penalty leaves it bounded.
    assert 0.5 < ratio.min() <= ratio.max() <= 1 + 1e-12


@pytest.mark.parametrize("form", ["fast", "exact"])
def test_a_penalty_too_small_for_the_x_step_is_raised(rayleigh, monkeypatch, form):
    channels, estimate = rayleigh(count=4), admm_penalties.largest_eigenvalue
    expected = rb.solve(channels, RATE, "admm").objective
    monkeypatch.setattr(admm_penalties, "largest_eigenvalue", lambda *given: estimate(*given) / 8)
    solution = rb.solve(channels, RATE, rb.Admm(x_step=form), history=True)
    assert (solution.status == rb.Status.CONVERGED).all()
    assert solution.history["penalty"][:, -1].min() > 1
    assert solution.objective.mean() > 0.99 * expected.mean()


@pytest.mark.parametrize("slope", [0.5, 1.5, 2.0], ids=["convex", "flat", "concave"])
def test_the_z_step_is_the_papers(device, slope):
    z, target = torch.tensor([[[1 + 2j, -1j]], [[0.5, 3 - 1j]]], device=device)
    c, p = 3 - 2 * slope, -3 * target
    expected = -p / c if c > 0 else (1 - c) * z - p
    found = z_step(z, target, z.real.new_tensor([[slope]]), z.real.new_tensor([[3.0]]))
    torch.testing.assert_close(found, expected)


def test_literal_algorithm_1_has_the_printed_values_and_takes_null_space_steps(rayleigh, spy):
    calls = spy(admm_literal, "descend")
    solution = rb.solve(rayleigh(count=2), SINR, rb.Admm(schedule="literal"), history=True)
    assert (solution.status == rb.Status.ITERATION_LIMIT).all()
    assert len(calls) == solution.iterations.max() == 100
    penalty = solution.history["penalty"]
    assert penalty[:, 0].tolist() == pytest.approx([1.01e-4] * 2)
    assert penalty[:, -1].max() == pytest.approx(1e-4 * 1.01**100)
    h = calls[-1][0].images(calls[-1][1])
    assert (inner(h[:, 0], h[:, 1]).abs() < 1e-8 * norm2(h).prod(1).sqrt()).all()


def test_literal_algorithm_1_finds_a_kkt_point_once_the_penalty_is_large_enough(rayleigh):
    channels = rayleigh(count=2, elements=5, antennas=2)
    method = rb.Admm(schedule="literal", penalty=60.0, tolerance=1e-3, max_iterations=400)
    solution = rb.solve(channels, SINR, method, warm_start=rb.solve(channels, SINR, "admm"))
    assert (solution.status == rb.Status.CONVERGED).all()
    assert rb.kkt_residual(channels, SINR, solution.theta).max() < 0.05


def test_literal_algorithm_2_freezes_below_the_optimum(device):
    scenario = rb.scenario("paper-sum-rate")
    channels, problem = scenario.draw(10, device=device), scenario.problem()
    literal = rb.solve(channels, problem, rb.Admm(schedule="literal"))
    assert (literal.status == rb.Status.CONVERGED).all()
    assert literal.objective.mean() < 0.9 * rb.solve(channels, problem, "admm").objective.mean()
    alone = rb.solve(channels[3], problem, rb.Admm(schedule="literal"))
    torch.testing.assert_close(alone.objective[0], literal.objective[3], rtol=1e-6, atol=0)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        for leaf in result if isinstance(result, tuple) else [result]:
            self.entries = max(self.entries, leaf.numel() if torch.is_tensor(leaf) else 0)
        return result


@both
@forms
def test_a_large_surface_forms_no_square_matrix(rayleigh, problem, form):
    channels = rayleigh(count=1, elements=1500)
    with LargestTensor() as largest:
        solution = rb.solve(channels, problem, rb.Admm(**form, max_iterations=7))
    assert solution.status.item() == rb.Status.ITERATION_LIMIT
    # The largest is Anderson's memory: for two runs, six images and residuals as real numbers.
    assert 1500 < largest.entries < 2 * 6 * 2 * 2 * 1510


@both
@forms
def test_memory_stays_within_the_footprint_and_results_are_ordinary(rayleigh, problem, form):
    channels, method = rayleigh(4, 30, 12), rb.Admm(**form, max_iterations=2)
    with take_census() as census:
        solution = rb.solve(channels, problem, method, history=True)
    assert census.peak_bytes <= len(channels) * method._footprint(channels.sizes)
    results = [solution.theta, solution.status, solution.iterations, *solution.history.values()]
    assert not any(result.is_inference() for result in results)


@both
@forms
def test_default_device_and_dtype_play_no_part(rayleigh, problem, form):
    # A penalty near its limit makes runs stall and start again.
    channels, method = rayleigh(), rb.Admm(**form, penalty=2.05, max_iterations=18)
    expected = rb.solve(channels, problem, method, history=True)
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float16)
    try:
        with torch.device("meta"):
            found = rb.solve(channels, problem, method, history=True)
    finally:
        torch.set_default_dtype(dtype)
    assert torch.equal(found.theta, expected.theta)
    assert torch.equal(found.status, expected.status)
