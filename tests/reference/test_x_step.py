import numpy as np
import pytest

from risbc_torch.reference.x_step import bordered, relax_x_step


def form(matrix, x):
    vector = np.append(x, 1)
    return vector.conj() @ matrix @ vector


@pytest.mark.parametrize("linear_size", [1.0, 0.0], ids=["rank one", "higher rank"])
def test_the_recovered_point_is_feasible_and_attains_the_value(linear_size):
    generator = np.random.default_rng(0)
    matrix, (linear, left, right) = (
        generator.normal(size=(rows, 5, 2)) @ [1, 1j] for rows in (5, 3)
    )
    cost = bordered(np.eye(5), linear_size * linear, linear_size * linear, 0j)
    constraint = bordered(matrix, linear_size * left, linear_size * right, 2 - 1j)
    value, x, accurate = relax_x_step(cost, constraint)
    assert accurate
    assert abs(form(constraint, x)) < 1e-5
    assert form(cost, x).real == pytest.approx(value, rel=1e-5)


def test_an_infeasible_step_is_nan():
    zero = np.zeros(3, complex)
    value, x, accurate = relax_x_step(*(bordered(np.eye(3), zero, zero, end) for end in (0, 1)))
    assert accurate
    assert np.isnan(value)
    assert np.isnan(x).all()


def test_a_solver_that_stops_short_is_reported_and_does_not_warn(recwarn):
    ones = np.ones(3, complex)
    forms = bordered(np.eye(3), ones, ones, 0), bordered(np.diag([1, -2, 1j]), ones, -ones, 1)
    assert relax_x_step(*forms).accurate
    assert not relax_x_step(*forms, solver="SCS", max_iters=3).accurate
    assert not recwarn
