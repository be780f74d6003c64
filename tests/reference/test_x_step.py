import numpy as np
import pytest

from risbc_torch.reference.x_step import bordered, relax_x_step

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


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
    value, x = relax_x_step(cost, constraint)
    assert abs(form(constraint, x)) < 1e-5
    assert form(cost, x).real == pytest.approx(value, rel=1e-5)


def test_an_infeasible_step_is_nan():
    zero = np.zeros(3, complex)
    value, x = relax_x_step(bordered(np.eye(3), zero, zero, 0), bordered(np.eye(3), zero, zero, 1))
    assert np.isnan(value)
    assert np.isnan(x).all()
