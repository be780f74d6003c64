"""The steps inside `admm`: against CVXPY, against the paper's formulas, and their memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import risbc_torch as rb
from risbc_torch.methods.admm import literal as admm_literal
from risbc_torch.methods.admm import penalties as admm_penalties
from risbc_torch.methods.admm import runs as admm_runs
from risbc_torch.methods.admm.iteration import fast_round, subproblem
from risbc_torch.methods.admm.updates import z_step
from risbc_torch.numerics.qcqp_step import reduced, solve_exactly
from risbc_torch.numerics.tensors import inner, norm2, tree_map
from risbc_torch.reference.x_step import bordered, relax_x_step

SINR, RATE = rb.WeightedSinr(2.0, 0.1, (0.3, 0.7)), rb.SumRate(2.0, 0.1)
both = pytest.mark.parametrize("problem", [SINR, RATE], ids=["sinr", "rate"])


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


def assert_matches_cvxpy(step, x):
    dense = reduced(step, step.maps)
    matrix, linear, quadric = tree_map(lambda leaf: leaf[0].numpy(force=True), dense)
    expected = relax_x_step(bordered(matrix, linear, linear, 0), bordered(*quadric)).value
    assert dense.value(x - step.centre)[0].item() == pytest.approx(expected, rel=1e-6)
    assert dense.constraint.about(x - step.centre).constant[0].abs() < 1e-9 * norm2(x)[0]


@both
def test_steps_of_a_real_run_match_cvxpy_in_both_forms(rayleigh, spy, problem):
    calls = spy(admm_runs, "advance")
    solution = rb.solve(rayleigh(count=1, elements=8), problem, rb.Admm(tolerance=1e-6))
    assert solution.status.item() == rb.Status.CONVERGED
    for (model, penalties), state, _ in (calls[0], calls[3], calls[10], calls[-1]):
        step = subproblem((model, penalties), state.point)
        exact = admm_penalties.exact_form(model, step)
        assert_matches_cvxpy(exact, solve_exactly(exact).x)
        images = step.start
        for _ in range(40):
            images, force, _ = fast_round(penalties.response, step, images)
        fast = step.centre + model.links.adjoint(force).sum(1) / model.metric
        assert_matches_cvxpy(exact, fast * model.metric.sqrt())


def test_only_diverging_runs_reach_the_general_solver(rayleigh, spy):
    calls, channels = spy(admm_penalties, "solve_exactly"), rayleigh(count=8)
    assert (rb.solve(channels, SINR, "admm").status == rb.Status.CONVERGED).all()
    assert not calls
    solution = rb.solve(channels, SINR, rb.Admm(penalty=2.05), history=True)
    assert (solution.status == rb.Status.CONVERGED).all()
    assert calls
    assert solution.history["penalty"][:, -1].max() > 1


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
@pytest.mark.parametrize("schedule", ["scale-free", "literal"])
def test_a_large_surface_forms_no_square_matrix(rayleigh, problem, schedule):
    channels = rayleigh(count=1, elements=1500)
    with LargestTensor() as largest:
        solution = rb.solve(channels, problem, rb.Admm(schedule=schedule, max_iterations=7))
    assert solution.status.item() == rb.Status.ITERATION_LIMIT
    assert 1500 < largest.entries < 30 * 1500


@both
@pytest.mark.parametrize("schedule", ["scale-free", "literal"])
def test_default_device_and_dtype_play_no_part(rayleigh, problem, schedule):
    # A penalty near its limit takes the scale-free runs through the general solver as well.
    channels, method = rayleigh(), rb.Admm(schedule=schedule, penalty=2.05, max_iterations=18)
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
