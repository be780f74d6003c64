"""One realization in NumPy, whitened, with the starts and the scoring that the peers share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray


@dataclass(frozen=True)
class Realization:
    """F (N, M), g (K, N), d (K, M) and weights (K,), scaled so that noise and power are 1."""

    f: Array
    g: Array
    d: Array
    weights: Array

    @classmethod
    def whiten(
        cls,
        bs_ris: Array,
        ris_user: Array,
        direct: Array,
        power: float,
        noise: ArrayLike,
        weights: ArrayLike,
    ) -> "Realization":
        """From physical channels without a batch axis."""
        users = len(ris_user)
        scale = np.sqrt(power / np.broadcast_to(noise, users))[:, None]
        shares = np.broadcast_to(weights, users).astype(float)
        return cls(bs_ris.astype(complex), ris_user * scale, direct * scale, shares)

    def effective(self, x: Array) -> Array:
        """The rows h_k = d_k + F_k x."""
        return self.d + ((self.g * x).conj() @ self.f).conj()

    def adjoint(self, rows: Array) -> Array:
        """The rows F_kᴴ v_k."""
        return self.g.conj() * (rows @ self.f.T)

    def aligned(self, user: int, steps: int = 5) -> Array:
        """Phases that favour one user, by alternating between its beam and the surface."""
        x = np.ones(len(self.f), complex)
        for _ in range(steps):
            h = self.effective(x)
            x = np.exp(1j * (np.angle(self.adjoint(h)[user])))
            reflected = self.effective(x)[user] - self.d[user]
            x *= np.exp(1j * np.angle(np.vdot(reflected, self.d[user])))
        return np.angle(x)


def gains(h: Array) -> Array:
    """‖h_k‖² for each row."""
    return (h.real**2 + h.imag**2).sum(-1)


def true_sinr(h: Array, precoders: Array) -> Array:
    """Each user's SINR, interference included."""
    received = np.abs(h.conj() @ precoders.T) ** 2
    return received.diagonal() / (1 + (received * (1 - np.eye(len(h)))).sum(1))


def linear_sinrs(h: Array, powers: Array) -> list[Array]:
    """The true SINRs under MRT and under zero forcing.

    A solver meets orthogonality only to its tolerance, which would cap MRT far below a high SNR.
    Zero forcing removes that residue at no real cost, so a peer is scored by the better one.
    """
    beams = [h, np.linalg.pinv(h.conj()).T]
    sizes = [np.maximum(gains(beam), np.finfo(float).tiny) for beam in beams]
    return [
        true_sinr(h, beam * np.sqrt(powers / size)[:, None])
        for beam, size in zip(beams, sizes, strict=True)
    ]


def weighted_sinr_of(realization: Realization, x: Array) -> float:
    """The true weighted SINR of a two-user surface, with half the power for each user."""
    sinrs = linear_sinrs(realization.effective(x), np.full(2, 0.5))
    return max(float(realization.weights @ sinr) for sinr in sinrs)
