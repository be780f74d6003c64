"""SciPy's L-BFGS-B on a user's own objective, with the gradient from torch's autograd.

The variables are the phases, and the real and imaginary parts of the beams, which are scaled to the
full power. The objective gets `received` and `sinr`, as from a `CustomProblem`.
"""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from benchmarks.peers.joint_objective import starts
from benchmarks.peers.realization import Array, Realization

Objective = Callable[[Any], Tensor]
# From the variables to minus the objective, and its gradient.
Cost = Callable[[Array], tuple[float, Array]]


def all_by_autograd(realization: Realization, objective: Objective) -> Cost:
    """The whole model in torch."""
    f, g, d = (torch.from_numpy(link) for link in (realization.f, realization.g, realization.d))
    f, (elements, antennas) = f.conj_physical(), f.shape

    def cost(values: Array) -> tuple[float, Array]:
        variables = torch.from_numpy(values).requires_grad_()
        phases, free = variables[:elements], variables[elements:]
        beams = torch.view_as_complex((free / free.norm()).view(-1, antennas, 2))
        heard = (d + (g * torch.exp(1j * phases)) @ f).conj() @ beams.T
        value = objective(_link(torch.view_as_real(heard).square().sum(-1)))
        return -value.item(), -torch.autograd.grad(value, variables)[0].numpy()

    return cost


def chain_rule_in_numpy(realization: Realization, objective: Objective) -> Cost:
    """Autograd for the objective alone. That is more work to write, and faster."""
    elements, antennas = realization.f.shape

    def cost(variables: Array) -> tuple[float, Array]:
        x, free = np.exp(1j * variables[:elements]), variables[elements:].view(complex)
        length = np.linalg.norm(free)
        h, beams = realization.effective(x), free.reshape(-1, antennas) / length
        heard = h.conj() @ beams.T
        received = torch.from_numpy(heard.real**2 + heard.imag**2).requires_grad_()
        value = objective(_link(received))
        pull = 2 * torch.autograd.grad(value, received)[0].numpy() * heard
        in_phases = (x.conj() * realization.adjoint(pull.conj() @ beams).sum(0)).imag
        in_beams = pull.T @ h
        in_free = (in_beams - np.vdot(beams, in_beams).real * beams) / length
        return -value.item(), -np.concatenate([in_phases, in_free.ravel().view(float)])

    return cost


def ascents(
    realization: Realization, cost: Cost, streams: int, tolerance: float
) -> Iterator[float]:
    """The objective that each of K + 1 starts reaches, for at most K beams."""
    (users, elements), antennas = realization.g.shape, realization.f.shape[1]
    every_start = starts(realization, users + 1)
    # One beam is for the first user, and several are best begun from the start for all users.
    for phases in every_start if streams == 1 else reversed(every_start):
        h = realization.effective(np.exp(1j * phases))
        beams = np.linalg.solve(users * np.eye(antennas) + h.T @ h.conj(), h.T).T[:streams]
        # Regularized zero forcing. At the length √N, beams have about the curvature of the phases.
        beams = beams / np.linalg.norm(beams, axis=1, keepdims=True) * np.sqrt(elements / streams)
        start = np.concatenate([phases, beams.ravel().view(float)])
        yield -minimize(cost, start, jac=True, method="L-BFGS-B", tol=tolerance).fun


def _link(received: Tensor) -> SimpleNamespace:
    signal = received.diagonal()
    sinr = signal / (1 + received[: len(signal)].sum(-1) - signal)
    return SimpleNamespace(received=received, sinr=sinr)
