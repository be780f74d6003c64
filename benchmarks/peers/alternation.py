"""Wu and Zhang's alternation for the least power, in CVXPY.

A cone program gives the precoders for a fixed surface. A semidefinite relaxation then looks for the
surface that leaves those precoders the largest sum of SINR margins, and Gaussian randomization
draws one from it. Both programs are compiled once per realization, and then only get new data.

Source: Wu and Zhang, "Intelligent reflecting surface enhanced wireless network via joint active and
passive beamforming" (2019).
"""

import cvxpy as cp
import numpy as np

from benchmarks.peers.joint_objective import starts
from benchmarks.peers.realization import Array, Realization, gains

_RANDOMIZATIONS = 1000


class ConeProgram:
    """The precoders of least power that meet the SINR targets."""

    def __init__(self, targets: Array, antennas: int) -> None:
        self._rows = cp.Parameter((len(targets), antennas), complex=True)
        self._beams = cp.Variable((antennas, len(targets)), complex=True)
        received = self._rows @ self._beams
        everything = cp.hstack([cp.real(received), cp.imag(received), np.ones((len(targets), 1))])
        signals = cp.multiply(np.sqrt(1 + 1 / targets), cp.diag(cp.real(received)))
        cones = cp.SOC(signals, everything, axis=1)
        self._problem = cp.Problem(cp.Minimize(cp.norm(self._beams, "fro")), [cones])

    def solve(self, h: Array) -> Array | None:
        """As rows; None unless the solver reaches its accuracy."""
        scale = np.sqrt(gains(h).mean())
        self._rows.value = h.conj() / scale
        self._problem.solve(solver="CLARABEL")
        return self._beams.value.T / scale if self._problem.status == cp.OPTIMAL else None


class Relaxation:
    """Maximize Σ_k (vᴴ R_k v − 1) with no negative term, over vvᴴ relaxed to unit diagonal."""

    def __init__(self, users: int, order: int) -> None:
        self._forms = cp.Parameter((users, order**2), complex=True)
        self._lifted = cp.Variable((order, order), hermitian=True)
        margins = cp.real(self._forms @ cp.vec(self._lifted, order="F")) - 1
        conditions = [self._lifted >> 0, cp.real(cp.diag(self._lifted)) == 1, margins >= 0]
        self._problem = cp.Problem(cp.Maximize(cp.sum(margins)), conditions)

    def candidates(self, forms: Array, generator: np.random.Generator) -> Array | None:
        """Unit-modulus rows v around the solution, its leading eigenvector first."""
        self._forms.value = forms.reshape(len(forms), -1)
        self._problem.solve(solver="SCS", warm_start=True)
        # An inaccurate solution will do, since the cone program judges what is drawn from it.
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        values, vectors = np.linalg.eigh(self._lifted.value)
        normal = generator.normal(size=(_RANDOMIZATIONS, len(values), 2)) @ [1, 1j]
        drawn = normal * np.sqrt(values.clip(min=0)) @ vectors.T
        return np.exp(1j * np.angle(np.vstack([vectors[:, -1], drawn])))


def least_power(
    realization: Realization, targets: Array, max_rounds: int = 30, tolerance: float = 1e-3
) -> float:
    """The power reached, in the unit that the realization is whitened to."""
    f, g, d = realization.f, realization.g, realization.d
    users, generator = len(g), np.random.default_rng(0)
    cone, relaxation = ConeProgram(targets, f.shape[1]), Relaxation(users, len(f) + 1)
    # h_k = maps[k] @ (x, 1)
    maps = np.concatenate([f.conj().T * g[:, None], d[..., None]], -1)
    signs = np.diag(1 + 1 / targets) - 1
    beams = cone.solve(realization.effective(np.exp(1j * starts(realization, users + 1)[-1])))
    if beams is None:
        raise RuntimeError("The cone program of the first surface has no accurate solution.")
    for _ in range(max_rounds):
        paths = beams.conj() @ maps
        forms = np.einsum("kj,kja,kjb->kab", signs, paths.conj(), paths)
        drawn = relaxation.candidates(forms, generator)
        if drawn is None:
            break
        margins = ((drawn.conj() @ forms) * drawn).real.sum(-1)
        better = cone.solve(maps @ drawn[margins.min(0).argmax()])
        gain = 0 if better is None else 1 - gains(better).sum() / gains(beams).sum()
        beams = better if gain > 0 else beams
        if gain < tolerance:
            break
    return float(gains(beams).sum())
