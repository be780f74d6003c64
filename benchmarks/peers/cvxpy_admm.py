"""The paper's Algorithm 1 as its authors ran it: a semidefinite relaxation for every x-step.

The printed penalty leaves the x-step unbounded on these channels, so ρ is relative to λmax, as in
`admm`. One run starts from the user with the larger weighted gain.
"""

import numpy as np

from benchmarks.peers.realization import Realization, gains, weighted_sinr_of
from risbc_torch.reference.x_step import bordered, relax_x_step


def weighted_sinr(
    realization: Realization, max_iterations: int = 100, tolerance: float = 1e-5
) -> float:
    """The true weighted SINR reached. Each iteration costs one call of SCS."""
    f, g, d, weights = realization.f, realization.g, realization.d, realization.weights
    first, second = np.concatenate([f.conj().T * g[:, None], d[..., None]], -1)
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
        x = relax_x_step(cost, constraint, solver="SCS").x
        b = x + mu / rho
        y, last_y = b / np.maximum(abs(b), 1), y
        mu, gap = mu + rho * (x - y), np.linalg.norm(x - y)
        if max(gap, np.linalg.norm(y - last_y)) <= tolerance:
            break
        rho, last_gap = rho * (1.01 if gap > last_gap / 4 else 1), gap
    return weighted_sinr_of(realization, y)
