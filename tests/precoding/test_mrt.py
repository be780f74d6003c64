import cvxpy as cp
import numpy as np
import pytest
import torch

import risbc_torch as rb
from tests.objectives import split_power


def test_two_user_split_is_the_papers_closed_form(device):
    gains = torch.tensor([[3, 5], [0.2, 9], [9, 0.2], [1e-20, 2e-20]], dtype=torch.float64)
    b1, b2 = gains.T
    expected = (0.5 + (b2 - b1) / (2 * b1 * b2)).clamp(0, 1)
    shares = split_power(gains.to(device), rb.SumRate(1, 1)).cpu()
    torch.testing.assert_close(shares, torch.stack([1 - expected, expected], 1))


@pytest.mark.parametrize("kind", [rb.SumRate, rb.WeightedSinr])
def test_split_with_weights_and_demands_matches_cvxpy(device, kind):
    gains, weights = np.array([9.0, 0.7, 4.0, 30.0]), np.array([1.0, 2.0, 0.0, 0.5])
    demands = np.array([0.0, 0.1, 0.5, 1.0])
    free = {"free_power": True} if kind is rb.WeightedSinr else {}
    problem = kind(1, 1, weights, min_sinr=demands, **free)
    p = cp.Variable(4, nonneg=True)
    sinrs = cp.multiply(gains, p)
    utility = cp.log1p(sinrs) if kind is rb.SumRate else sinrs
    program = cp.Problem(cp.Maximize(weights @ utility), [cp.sum(p) <= 1, sinrs >= demands])
    program.solve(solver="CLARABEL")
    assert program.status == cp.OPTIMAL
    shares = split_power(torch.tensor(gains, device=device), problem)
    # A gap of 1e-8 in a smooth objective fixes the maximizer to about its square root.
    np.testing.assert_allclose(shares.cpu(), p.value, atol=1e-4)
