"""The paper's route to optimal two-user precoders: bisection over a semidefinite relaxation.

It takes seconds per realization and needs a moderate SNR. It exists to check the direct search of
`precoding.two_user`, with which it shares nothing.
"""

import math

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import minimize_scalar

from risbc_torch.problems.base import Problem
from risbc_torch.reference.program import solve_program
from tests.objectives import bound


class SinrRegion:
    """The SINR pairs that two users can have, for whitened rows h_k of shape (2, M)."""

    def __init__(self, effective: np.ndarray, problem: Problem) -> None:
        self._problem = problem
        separate = not getattr(problem, "free_power", True)
        gains = np.linalg.norm(effective, axis=1) ** 2
        self._alone = gains / (2 if separate else 1)
        # Power outside the span of the channels reaches nobody.
        triangle = np.linalg.qr(effective.T / np.sqrt(gains)).R
        columns = np.pad(triangle, ((0, 2 - len(triangle)), (0, 0)))
        covariances = [cp.Variable((2, 2), hermitian=True) for _ in range(2)]
        heard = [[cp.real(h.conj() @ w @ h) for w in covariances] for h in columns.T]
        powers = cp.hstack([cp.real(cp.trace(w)) for w in covariances])
        self._targets, self._slack = cp.Parameter(2, nonneg=True), cp.Variable()
        constraints = [w >> 0 for w in covariances]
        constraints += [powers <= 0.5 if separate else cp.sum(powers) <= 1]
        constraints += [
            heard[k][k] - self._targets[k] * (heard[k][1 - k] + 1 / gains[k]) >= self._slack
            for k in range(2)
        ]
        self._program = cp.Problem(cp.Maximize(self._slack), constraints)

    def contains(self, sinrs: np.ndarray) -> bool:
        """Whether the relaxation, which is tight for two users, can meet both SINRs."""
        self._targets.value = sinrs
        if solve_program(self._program, solver="CLARABEL"):
            return bool(self._slack.value >= 0)
        # Clarabel stopped short of its eight digits. A first-order solver does not stall alike.
        assert solve_program(self._program, solver="SCS", eps=1e-8)
        return bool(self._slack.value >= 0)

    def boundary(self, direction: np.ndarray, tolerance: float = 1e-5) -> np.ndarray:
        """The largest multiple of `direction` (2,) in the region, to a relative `tolerance`."""
        top = direction / (direction / self._alone).max()
        low, high = 0.0, 1.0
        while high - low > tolerance * high and high > tolerance**2:
            middle = (low + high) / 2
            low, high = (middle, high) if self.contains(middle * top) else (low, middle)
        return low * top

    def optimum(self, directions: int = 9, tolerance: float = 1e-5) -> float:
        """The problem's best objective: a grid of directions, refined around the best of them."""

        def loss(angle: float) -> float:
            # The axes themselves would leave the slack without an interior.
            direction = self._alone * np.maximum([math.cos(angle), math.sin(angle)], tolerance)
            sinrs = torch.from_numpy(self.boundary(direction, tolerance))
            return -bound(self._problem, 2).value(sinrs).item()

        angles = np.linspace(0, math.pi / 2, directions)
        losses = [loss(angle) for angle in angles]
        best = int(np.argmin(losses))
        bounds = angles[max(best - 1, 0)], angles[min(best + 1, directions - 1)]
        refined = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3})
        return -min(refined.fun, losses[best])
