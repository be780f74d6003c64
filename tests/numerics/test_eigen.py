from functools import partial

import pytest
import torch

from benchmarks.operators import take_census
from risbc_torch.numerics import eigen


def hermitian(device, *shape, dtype=torch.complex128):
    factor = torch.randn(*shape, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return (factor @ factor.mH).to(device)


def assert_decomposes(matrices, values, vectors, accuracy=1e-12):
    rebuilt = (vectors * values[..., None, :]) @ vectors.mH
    assert (rebuilt - matrices).abs().max() <= accuracy * matrices.abs().max()
    assert (values.diff() >= 0).all()


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.float64])
def test_rank_deficient_matrices_in_chunks(device, monkeypatch, scale, dtype):
    monkeypatch.setattr(eigen, "MOST_MATRICES", 4)
    matrices = scale * hermitian(device, 2, 5, 7, dtype=dtype)
    assert_decomposes(matrices, *eigen.eigh(matrices))


@pytest.mark.parametrize("decompose", [partial(eigen.eigh, checked=False), eigen.eigh])
def test_no_call_has_as_many_matrices_as_fail_on_cuda(device, decompose):
    matrices = hermitian(device, 4, 10_000, 2)
    with take_census() as census:
        values, vectors = decompose(matrices)
    assert 0 < max(call.matrices for call in census.factorizations) < 32_000
    assert_decomposes(matrices, values, vectors)


def test_single_precision_is_decomposed_in_double(device):
    matrices = hermitian(device, 3, 6, dtype=torch.complex64)
    values, vectors = eigen.eigh(matrices)
    assert (values.dtype, vectors.dtype) == (torch.float64, torch.complex128)
    assert_decomposes(matrices, values, vectors, 1e-6)


def test_non_finite_and_zero_matrices_harm_no_other(device):
    matrices = hermitian(device, 4, 5)
    matrices[0, 1, 2], matrices[1] = torch.nan, 0
    values, vectors = eigen.eigh(matrices)
    assert values[0].isnan().all()
    assert_decomposes(matrices[1:], values[1:], vectors[1:])


@pytest.mark.parametrize("fault", ["silent", "raised"])
def test_a_failed_decomposition_is_redone(device, monkeypatch, fault):
    sound = torch.linalg.eigh

    def faulty(matrices):
        if fault == "raised":
            raise torch.linalg.LinAlgError("no convergence")
        values, vectors = sound(matrices)
        vectors[1] = vectors[1].flip(-1)
        return values, vectors

    monkeypatch.setattr(torch.linalg, "eigh", faulty)
    matrices = hermitian(device, 3, 5)
    assert_decomposes(matrices, *eigen.eigh(matrices))
