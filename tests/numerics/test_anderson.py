import pytest
import torch

from risbc_torch.numerics.anderson import accelerate, empty_memory
from risbc_torch.numerics.tensors import abs2, norm2


def descend(device, curvatures, depth, steps):
    """Gradient steps on Σ curvatures·|x|² from x = 1 + i."""
    curvatures = torch.tensor([curvatures], dtype=torch.float64, device=device)
    x = torch.ones_like(curvatures) * (1 + 1j)
    memory = empty_memory(x, depth)
    for _ in range(steps):
        residual = -curvatures * x
        x, memory = accelerate(
            memory, torch.stack([x + residual, residual], 1), (curvatures * abs2(x)).sum(1)
        )
    return x


def test_slow_modes_are_removed(device):
    assert norm2(descend(device, [0.02, 0.1, 0.7], 4, 20)) < 1e-10


def test_depth_zero_is_the_plain_iteration(device):
    assert descend(device, [0.02], 0, 20).item() == pytest.approx(0.98**20 * (1 + 1j))


def test_a_saddle_is_left_faster_than_by_plain_steps(device):
    plain, fast = (descend(device, [-0.01, 0.5], depth, 15)[0, 0].abs() for depth in (0, 4))
    assert fast > 10 * plain


def test_an_extrapolation_that_raises_the_merit_is_replaced_by_the_plain_step(device):
    x = torch.ones(2, 3, dtype=torch.complex128, device=device)
    memory = empty_memory(x, 3)
    for merits in ([5.0, 5.0], [4.0, 4.0], [4.5, 3.0]):
        x, memory = accelerate(
            memory, torch.stack([0.9 * x, -0.1 * x], 1), x.real.new_tensor(merits)
        )
    torch.testing.assert_close(x[0], torch.full_like(x[0], 0.9**2))
    assert x[1].abs().max() < 1e-3
    assert memory.known[:, 1:].sum((1, 2)).tolist() == [0, 3]
