import pytest
import torch

from risbc_torch.numerics.cholesky import eigenvalue_bound, gram_factor, orthonormal_rows

# What the shift of a 6 × 20 Gram matrix amounts to, 2 · (6 + 20) · 6 · ε, ten times over.
ROUNDING = 3120 * torch.finfo(torch.float64).eps


def with_singular_values(rayleigh, values):
    left, _, right = torch.linalg.svd(rayleigh(elements=6, antennas=20).bs_ris, False)
    return left * left.new_tensor(values) @ right


@pytest.mark.parametrize("least", [1.0, 1e-8, 1e-15])
def test_rows_become_orthonormal_at_any_condition(rayleigh, least):
    rows = with_singular_values(rayleigh, [1, 1, 0.1, least**0.5, least, least])
    basis = orthonormal_rows(rows)
    assert (torch.linalg.svdvals(basis) - 1).abs().max() < ROUNDING
    assert (rows @ basis.mH @ basis - rows).abs().max() < ROUNDING


@pytest.mark.parametrize("value", [0, 1, 1e-100])
def test_rows_of_low_rank_keep_their_span(device, value):
    rows = torch.full((1, 6, 20), value, dtype=torch.complex128, device=device)
    rows[0, 2] = 0
    basis = orthonormal_rows(rows)
    assert torch.linalg.svdvals(basis).max() < 1 + ROUNDING
    assert (rows @ basis.mH @ basis - rows).abs().max() <= ROUNDING * value


def test_the_gram_factor_is_never_too_small(rayleigh):
    rows = with_singular_values(rayleigh, [1, 1, 1e-9, 0, 0, 0])
    lower = gram_factor(rows)
    surplus = torch.linalg.eigvalsh(lower @ lower.mH - rows @ rows.mH)
    assert 0 < surplus.min() <= surplus.max() < ROUNDING


@pytest.mark.parametrize("distance", [-0.1, 0, 1e-6, 3.0])
def test_the_eigenvalue_bound_holds_and_is_tight(rayleigh, distance):
    half = rayleigh(elements=40, antennas=40).bs_ris
    matrices = half + half.mH
    largest = torch.linalg.eigvalsh(matrices)[:, -1]
    excess = eigenvalue_bound(matrices, largest - distance) - largest
    floor = 1e-10 * torch.linalg.matrix_norm(matrices)
    assert (excess >= 0).all()
    assert (excess <= max(-distance, 0.01 * distance) + floor).all()


def test_a_matrix_that_is_not_finite_has_no_bound_and_harms_no_other(device):
    matrices = torch.eye(3, dtype=torch.complex128, device=device).repeat(3, 1, 1)
    matrices[0, 1, 1], matrices[1] = torch.nan, 0
    bounds = eigenvalue_bound(matrices, matrices.real.new_zeros(3))
    assert bounds.tolist() == pytest.approx([torch.inf, 0, 1], rel=0.01)
