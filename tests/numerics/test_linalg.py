import pytest
import torch

from risbc_torch.numerics import linalg


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_ridge_solve_matches_the_svd_from_low_to_high_gain(rayleigh, shape):
    rows = rayleigh(users=shape[0], antennas=shape[1]).direct
    # Dependent rows are known to eps · ‖A‖ against a ridge of 1, so their error grows as ‖A‖².
    for size in (1e-8, 1.0, 1e8 if shape[0] < shape[1] else 1e3):
        left, values, right = torch.linalg.svd(size * rows, full_matrices=False)
        expected = (left * (values / (1 + values**2))[:, None]) @ right
        error = (linalg.ridge_solve(size * rows) - expected).abs().max()
        assert error <= 1e-8 * expected.abs().max()


def test_large_batches_are_cut_without_changing_the_result(rayleigh, monkeypatch):
    columns = rayleigh(users=3).direct.unflatten(0, (2, 3))
    matrices = columns @ columns.mH
    functions = [
        lambda: linalg.inverse(matrices),
        lambda: linalg.solve(matrices, columns),
        lambda: linalg.cholesky_solve(columns, linalg.cholesky(matrices)),
    ]
    whole = [function() for function in functions]
    monkeypatch.setattr(linalg, "MOST_MATRICES", 4)
    torch.testing.assert_close([function() for function in functions], whole)
    torch.testing.assert_close(whole[1], whole[2])
