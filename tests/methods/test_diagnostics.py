import numpy as np
import pytest
import torch

import risbc_torch as rb

SINR = rb.WeightedSinr(1.0, 0.1, (0.3, 0.7))


def test_theorem_1_agrees_with_the_pseudo_inverse(rayleigh):
    channels = rayleigh(count=30, direct=5.0)
    holds, theta = rb.feasible_point(channels)
    maps = channels.bs_ris.mH[:, None] * channels.ris_user[:, :, None]
    peaks = (torch.linalg.pinv(maps) @ channels.direct[..., None]).abs().amax((2, 3))
    assert torch.equal(holds, peaks.amin(1) <= 1)
    assert 0 < holds.sum() < 30
    assert theta.abs().max() <= 1 + 1e-12
    assert channels.effective(theta).abs().amax(2).amin(1)[holds].max() < 1e-12


@pytest.mark.parametrize(("least", "full_rank"), [(1e-4, True), (1e-9, True), (1e-15, False)])
def test_theorem_1_keeps_its_digits_on_ill_conditioned_channels(rayleigh, least, full_rank):
    channels = rayleigh(elements=40)
    left, _, right = torch.linalg.svd(channels.bs_ris, full_matrices=False)
    f = left * left.new_tensor([1, 0.1, least]) @ right
    # A direct link that the surface −1/10 cancels.
    channels = rb.Channels(f, channels.ris_user, channels.ris_user @ f.conj() / 10)
    holds, theta = rb.feasible_point(channels)
    assert holds.tolist() == [full_rank] * 6
    # What is left is of the order of the ridge, 1e-12, at most.
    assert channels.effective(theta).abs().amax(2).amin(1).max() < 1e-11


def test_theorem_1_needs_full_rank_and_finite_channels(rayleigh):
    assert not rb.feasible_point(rayleigh(elements=2, direct=1e-3))[0].any()
    channels = rayleigh(count=3, direct=None)
    channels.bs_ris[0], channels.bs_ris[1, 0, 0] = 1, torch.inf
    holds, theta = rb.feasible_point(channels)
    assert holds.tolist() == [False, False, True]
    assert theta.isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("problem", "users"), [(SINR, 2), (rb.SumRate(1.0, 0.1, (1, 2)), 2), (rb.SumRate(1.0, 0.1), 3)]
)
def test_the_residual_tells_optima_from_other_points(rayleigh, problem, users):
    channels = rayleigh(elements=20, antennas=4, users=users)
    solution = rb.solve(channels, problem, "orthogonal")
    assert (solution.status == rb.Status.CONVERGED).all()
    assert rb.kkt_residual(channels, problem, solution.theta).max() < 0.02
    assert rb.kkt_residual(channels, problem, np.ones(20)).min() > 0.2


def test_an_orthogonal_point_inside_the_disc_is_not_stationary(rayleigh):
    channels = rayleigh(direct=None)
    theta = rb.solve(channels, SINR, "admm").theta
    assert rb.kkt_residual(channels, SINR, theta).max() < 0.01
    assert rb.kkt_residual(channels, SINR, theta / 2).min() > 0.2


def test_non_finite_input_gives_nan_alone(rayleigh):
    channels = rayleigh(count=3)
    theta = torch.ones_like(channels.ris_user[:, 0])
    channels.direct[0, 0, 0] = theta[1, 0] = torch.nan
    assert rb.kkt_residual(channels, SINR, theta).isnan().tolist() == [True, True, False]


def test_refusals(rayleigh):
    channels, theta = rayleigh(), np.ones(12)
    with pytest.raises(rb.InputError, match="K = 3"):
        rb.feasible_point(rayleigh(users=3))
    with pytest.raises(rb.InputError, match="Wrap the arrays"):
        rb.feasible_point(theta)
    with pytest.raises(rb.InputError, match="theta has shape"):
        rb.kkt_residual(channels, SINR, theta[1:])
    with pytest.raises(rb.InputError, match="simplified"):
        rb.kkt_residual(channels, SINR, theta, simplified=True)
    with pytest.raises(rb.InputError, match="unit_modulus"):
        rb.kkt_residual(channels, rb.SumRate(1.0, 1.0, unit_modulus=True), theta)
