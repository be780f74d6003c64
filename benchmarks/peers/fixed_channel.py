"""The best value of an objective for fixed channels, as a logarithm, with its gradient in them."""

import numpy as np

from benchmarks.peers.realization import Array

_MAX_STEPS = 50
# Of log SINR. The Newton step that follows the test squares it.
_TOLERANCE = 1e-4


class Uplink:
    """Newton's method on the logarithms of the uplink powers, for K ≤ M.

    Each call starts where the last one ended.
    """

    def __init__(self, targets: Array) -> None:
        self.log_targets = np.log(targets)
        self.powers: Array | None = None

    def least_power(self, h: Array) -> tuple[float, Array]:
        """Minus the logarithm of the least total power that gives the target SINRs."""
        return self._solve(h, budget=False)

    def balance(self, h: Array) -> tuple[float, Array]:
        """The logarithm of the largest multiple of the targets that a total power of 1 gives."""
        return self._solve(h, budget=True)

    def _solve(self, h: Array, budget: bool) -> tuple[float, Array]:
        gram, identity = h.conj() @ h.T, np.eye(len(h))
        q = self.powers
        if q is None:  # Those of zero forcing.
            q = np.exp(self.log_targets) * np.linalg.inv(gram).diagonal().real
        for _ in range(_MAX_STEPS):
            q = q / q.sum() if budget else q
            inverse = np.linalg.inv(identity + q[:, None] * gram)
            errors = inverse.diagonal().real
            # 1 + SINR is 1 / error. These are the slopes of log SINR in log q.
            spread = errors * (1 - errors)
            slopes = (np.diag(errors) - (inverse * inverse.T).real) / spread[:, None]
            excess = np.log(1 / errors - 1) - self.log_targets
            response = np.linalg.inv(slopes)
            prices = q @ response / q.sum()
            level = prices @ excess / prices.sum() if budget else 0.0
            step = response @ (level - excess)
            used, q = q, q * np.exp(step.clip(-2, 2))
            if abs(level - excess).max() < _TOLERANCE:
                break
        self.powers = q
        prices = prices / prices.sum() if budget else prices
        pull = 2 * ((inverse * (prices * used / spread)) @ inverse.conj().T).T @ h
        return (level if budget else -np.log(q.sum())), pull


def capacity(h: Array) -> tuple[float, Array]:
    """The logarithm of the capacity in nat, by water-filling a total power of 1."""
    gains, modes = np.linalg.eigh(h @ h.conj().T)
    floors = 1 / gains[::-1].clip(min=np.finfo(float).tiny ** 0.5)
    level = ((1 + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
    powers = (level - floors[::-1]).clip(min=0)
    value = np.log1p(powers * gains).sum()
    return np.log(value), 2 * (modes * (powers / (1 + powers * gains))) @ modes.conj().T @ h / value
