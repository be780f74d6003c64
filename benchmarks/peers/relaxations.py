"""The two-user weighted SINR by semidefinite relaxations, in CVXPY with SCS."""

import warnings

import numpy as np

from benchmarks.peers.realization import Array, Realization, gains, weighted_sinr_of
from risbc_torch.reference.relaxation import Relaxation, relax_weighted_sinr
from risbc_torch.reference.x_step import RelaxedStep, bordered, relax_x_step


def whole_problem(realization: Realization) -> float:
    """The true weighted SINR of the leading eigenvector of one relaxation."""
    relaxation = relax_weighted_sinr(_maps(realization), realization.weights / 2)
    return weighted_sinr_of(realization, _accurate(relaxation))


def admm(realization: Realization, max_iterations: int = 100, tolerance: float = 1e-5) -> float:
    """The true weighted SINR of the paper's Algorithm 1, with a relaxation for every x-step.

    The printed penalty leaves the x-step unbounded on these channels, so ρ is relative to λmax, as
    in our `admm`. One run starts from the user with the larger weighted gain.
    """
    (first, second), weights = _maps(realization), realization.weights
    gain = weights[0] * first.conj().T @ first + weights[1] * second.conj().T @ second
    gain /= np.linalg.eigvalsh(gain[:-1, :-1])[-1]
    constraint = first.conj().T @ second

    starts = [np.exp(1j * realization.aligned(user)) for user in (0, 1)]
    user = np.argmax([weights[k] * gains(realization.effective(starts[k]))[k] for k in (0, 1)])
    y, rho, last_gap = starts[user], 5.0, np.inf
    mu, identity = np.zeros_like(y), np.eye(len(y))
    for _ in range(max_iterations):
        linear = (mu - rho * y) / 2
        cost = bordered(rho / 2 * identity, linear, linear, 0) - gain
        x = _accurate(relax_x_step(cost, constraint, solver="SCS"))
        b = x + mu / rho
        y, last_y = b / np.maximum(abs(b), 1), y
        mu, gap = mu + rho * (x - y), np.linalg.norm(x - y)
        if max(gap, np.linalg.norm(y - last_y)) <= tolerance:
            break
        rho, last_gap = rho * (1.01 if gap > last_gap / 4 else 1), gap
    return weighted_sinr_of(realization, y)


def _maps(realization: Realization) -> Array:
    f, g, d = realization.f, realization.g, realization.d
    return np.concatenate([f.conj().T * g[:, None], d[..., None]], -1)


def _accurate(result: Relaxation | RelaxedStep) -> Array:
    if not result.accurate:
        warnings.warn("SCS stopped short of its accuracy.", stacklevel=2)
    return result.x
