"""SciPy's L-BFGS-B on a user's own objective, with the gradient from torch's autograd.

The variables are the phases and the beams, which are scaled to the full power.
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

# Relative. It is as loose as leaves the mean within 0.1 % of a converged search.
_TOLERANCE = 1e-5


def ascents(
    realization: Realization, objective: Callable[[Any], Tensor], streams: int, count: int
) -> Iterator[float]:
    """The objective that each of `count` starts reaches. It gets `received` and `sinr`."""
    (users, elements), antennas = realization.g.shape, realization.f.shape[1]
    own_beam = torch.eye(users, streams, dtype=torch.float64)

    def cost(variables: Array) -> tuple[float, Array]:
        # Autograd sees only the user's function, and the chain rule for the rest is in NumPy.
        x, free = np.exp(1j * variables[:elements]), variables[elements:].view(complex)
        length = np.linalg.norm(free)
        h, beams = realization.effective(x), free.reshape(streams, antennas) / length
        heard = h.conj() @ beams.T
        received = torch.from_numpy(heard.real**2 + heard.imag**2).requires_grad_()
        sinr = received.diagonal() / (1 + (received * (1 - own_beam)).sum(-1)[:streams])
        value = objective(SimpleNamespace(received=received, sinr=sinr))
        pull = 2 * torch.autograd.grad(value, received)[0].numpy() * heard
        in_phases = (x.conj() * realization.adjoint(pull.conj() @ beams).sum(0)).imag
        in_beams = pull.T @ h
        in_free = (in_beams - np.vdot(beams, in_beams).real * beams) / length
        return -value.item(), -np.concatenate([in_phases, in_free.ravel().view(float)])

    every_start = starts(realization, max(count, users + 1))
    # One beam is for the first user, and several are best begun from the start for all users.
    every_start.insert(0, every_start.pop(0 if streams == 1 else users))
    for phases in every_start[:count]:
        h = realization.effective(np.exp(1j * phases))
        beams = np.linalg.solve(users * np.eye(antennas) + h.T @ h.conj(), h.T).T[:streams]
        # Regularized zero forcing. At the length √N, beams have about the curvature of the phases.
        beams = beams / np.linalg.norm(beams, axis=1, keepdims=True) * np.sqrt(elements / streams)
        start = np.concatenate([phases, beams.ravel().view(float)])
        yield -minimize(cost, start, jac=True, method="L-BFGS-B", tol=_TOLERANCE).fun
