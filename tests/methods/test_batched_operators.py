"""Every method on every objective keeps to operators that a GPU runs on the whole batch."""

import pytest
import torch

import risbc_torch as rb
from benchmarks.operators import take_census
from risbc_torch.numerics import eigen, linalg
from risbc_torch.problems.registry import PROBLEMS, make_problem
from risbc_torch.solving.registry import METHOD_NAMES, make_method, method_class, solves

# On CUDA these loop over the batch, when a matrix has a longer side than given here.
LOOPING = {
    "linalg_qr": 0,
    "geqrf": 0,
    "ormqr": 0,
    "linalg_householder_product": 0,
    "linalg_eig": 0,
    "linalg_lstsq": 0,
    "_linalg_eigh": 32,
    "_linalg_svd": 32,
    "linalg_pinv": 32,
}
# Stand-ins for the limits on the matrices in a call, below the size of the batch. That of `eigh`
# is the lower one, as in truth.
MOST_MATRICES, MOST_EIGEN_MATRICES, COUNT = 7, 5, 8
DEFAULTS = {"power": 1.0, "noise": 30.0, "static_power": 1.0}


def problem_of(objective, **arguments):
    demands = {} if PROBLEMS[objective]._needs_power else {"min_sinr": 2.0}
    return make_problem(objective, demands | arguments, DEFAULTS)


CASES = [
    (name, problem, 2 if name in ("admm", "sdr") else 3)
    for name in METHOD_NAMES[1:]
    for problem in map(problem_of, PROBLEMS)
    if solves(method_class(name, problem), problem)
]
CASES += [
    ("orthogonal", problem_of("weighted-sinr", min_sinr=1, free_power=True), 2),
    ("joint", problem_of("sum-rate", min_sinr=1), 3),
    ("joint", problem_of("sum-rate", phase_bits=1), 2),
    ("joint", problem_of("sum-rate", amplitude="practical"), 2),
    ("fp", problem_of("sum-rate", power=1e8), 2),
    ("dft-ris", problem_of("weighted-sinr", min_sinr=1), 2),
]


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    assert eigen.MOST_MATRICES < 32_000 < linalg.MOST_MATRICES == 65_535
    monkeypatch.setattr(linalg, "MOST_MATRICES", MOST_MATRICES)
    monkeypatch.setattr(eigen, "MOST_MATRICES", MOST_EIGEN_MATRICES)


@pytest.fixture
def draw(rayleigh):
    """Channels whose sides are past every threshold of `LOOPING`."""
    return lambda users, elements=34: rayleigh(1, elements, 33, users)[[0] * COUNT]


def faults(census):
    calls = census.factorizations
    found = {f"loops: {call.name}" for call in calls if call.side > LOOPING.get(call.name, 1e9)}
    for call in calls:
        if call.matrices > (MOST_EIGEN_MATRICES if "eigh" in call.name else MOST_MATRICES):
            found.add(f"too many: {call.name}")
    return found | {f"copies: {name}" for name, loop in census.loops.items() if loop.copies}


@pytest.mark.parametrize(
    ("name", "problem", "users"),
    CASES,
    ids=["-".join([name, problem._name, *problem._conditions()]) for name, problem, _ in CASES],
)
def test_methods(draw, name, problem, users):
    # A grid is searched element by element, which is slow under the census.
    channels = draw(users, 4 if problem.phase_bits else 34)
    method = make_method(name, problem, None if name.endswith("-ris") else {"max_iterations": 8})
    with take_census() as census:
        rb.solve(channels, problem, method, certify=name == "sdr", engine="torch")
    assert faults(census) == set()


@pytest.mark.parametrize("objective", PROBLEMS)
def test_evaluate_and_its_gradient(draw, objective):
    channels = draw(3)
    theta = torch.ones_like(channels.ris_user[:, 0]).requires_grad_()
    with take_census() as census:
        rb.evaluate(channels, problem_of(objective), theta).objective.sum().backward()
    assert faults(census) == set()


@pytest.mark.parametrize("elements", [34, 120])
def test_the_certificate_and_the_diagnostics(device, elements):
    scenario = rb.scenario("paper-sinr", elements=elements, antennas=17)
    channels, problem = scenario.draw(COUNT, device=device), scenario.problem(weights=(0.2, 0.8))
    with take_census() as census:
        solution = rb.solve(channels, problem, "admm", certify=True)
        rb.kkt_residual(channels, problem, solution.theta)
        rb.feasible_point(channels)
    assert faults(census) == set()
    gap = solution.upper_bound / solution.objective - 1
    assert gap.min() >= 0
    assert gap.median() < 1e-4


@pytest.mark.parametrize("options", [{"x_step": "exact"}, {"schedule": "literal"}])
def test_only_eigendecompositions_loop_in_the_exact_x_step(rayleigh, options):
    channels, method = rayleigh(COUNT, 60, 17), rb.Admm(max_iterations=2, **options)
    with take_census() as census:
        rb.solve(channels, problem_of("weighted-sinr"), method)
    assert faults(census) == {"loops: _linalg_eigh"}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_census_sees_each_kind_of_fault(draw, mode):
    matrices = draw(2).bs_ris
    with mode(), take_census() as census:
        torch.linalg.qr(matrices[:2])
        torch.linalg.pinv(matrices[:2])
        torch.linalg.inv(matrices[:, 1:])
        torch.linalg.eigh(matrices[:MOST_MATRICES, :2, :2])
        torch.tensor([1.0, 2.0], device=matrices.device)
        matrices.new_tensor(1.0)
        matrices[:, [0, 2]]
        matrices.real.max().item()
    assert faults(census) == {
        "loops: linalg_qr",
        "loops: linalg_pinv",
        "too many: linalg_inv_ex",
        "too many: _linalg_eigh",
    }
    assert census.copies == 3
    assert census.reads == 3
