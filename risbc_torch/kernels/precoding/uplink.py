"""Uplink-downlink duality, from K uplink powers to the precoders: `precoding.uplink`.

Matrices of products hold h_jᴴh_k at [k, j], so Z here is the transpose of the torch form's.
"""

import math

import numpy as np

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    ExactMatrix,
    SmallMatrix,
    SmallRealRows,
    SmallReals,
    SmallVector,
    blocks,
)
from risbc_torch.kernels.language.lanes import conj, multiply_add, real, where
from risbc_torch.kernels.language.records import Arena, Record, is_set
from risbc_torch.kernels.numerics.linalg import (
    add_scaled,
    combine,
    copy,
    inner,
    inner_products,
    norm2,
    normalize,
    scale,
    solve,
    squared,
)
from risbc_torch.precoding.uplink import DEPENDENT_ERROR, HEADROOM, HIGHEST_SNR, TEST_AMPLITUDE


class Uplink(Record):
    """Working arrays for K users."""

    signals: SmallMatrix  # the rows √q_k · h_k
    inverse: SmallMatrix  # Z = (I + Q^½ G Q^½)⁻¹
    filters: SmallMatrix  # Z times the signals: the MMSE receivers
    identity: SmallRealRows
    row: SmallVector
    leakage: SmallRealRows
    shares: SmallReals


class Trials(Record):
    """T sets of channels, one in each lane, so that one pass finds Z for a whole block of them."""

    h: ExactMatrix  # (K · M, T)
    inverse: ExactMatrix  # (K · K, T)


def new_uplink(arena: Arena, users: int, antennas: int) -> Uplink:
    """Room for the algebra of the uplink."""
    square = users, users
    return Uplink(
        arena,
        signals=(users, antennas),
        filters=(users, antennas),
        inverse=square,
        identity=np.eye(users),
        row=users,
        leakage=square,
        shares=users,
    )


@inlined
def invert_covariance(link: Uplink) -> None:
    """Z from the signals, by Gauss-Jordan elimination in place."""
    z, identity, users = link.inverse, link.identity, len(link.inverse)
    for k in range(users):
        inner_products(link.signals, link.signals[k], z[k])
        add_scaled(identity[k], 1.0, z[k])
    for p in range(users):
        reciprocal = 1 / z[p, p].real
        for b in blocks(z[p]):
            z[p, b] = reciprocal * where(identity[p, b] > 0.0, 1.0, z[p, b])
        for k in range(users):
            if k != p:
                factor = -z[k, p]
                for b in blocks(z[k]):
                    rest = where(identity[p, b] > 0.0, 0.0, z[k, b])
                    z[k, b] = multiply_add(factor, z[p, b], rest)


@compiled
def invert_trials(trials: Trials, amplitudes: SmallReals, stop: int) -> None:
    """`invert_covariance` for every trial, at the same uplink powers."""
    h, z, users = trials.h, trials.inverse, len(amplitudes)
    antennas = len(h) // users
    for k in range(users):
        for j in range(0 if is_set(stop) else k + 1):
            for b in blocks(z[0]):
                entry = 0.0
                for m in range(antennas):
                    entry = multiply_add(
                        conj(h[j * antennas + m, b]), h[k * antennas + m, b], entry
                    )
                entry = amplitudes[j] * amplitudes[k] * entry + (1.0 if j == k else 0.0)
                z[k * users + j, b], z[j * users + k, b] = entry, conj(entry)
    for p in range(users):
        for b in blocks(z[0]):
            reciprocal = 1 / real(z[p * users + p, b])
            z[p * users + p, b] = 1.0
            for j in range(users):
                z[p * users + j, b] *= reciprocal
            for k in range(users):
                if k != p:
                    factor, z[k * users + p, b] = -z[k * users + p, b], 0.0
                    for j in range(users):
                        at = k * users + j
                        z[at, b] = multiply_add(factor, z[p * users + j, b], z[at, b])


@inlined
def pull_on_signals(link: Uplink, slopes: SmallReals, pull: SmallMatrix) -> None:
    """The gradient of Σ slopes_k · rate_k in the signals S: Z Diag(2 slopes_k / Z_kk) Z S."""
    z = link.inverse
    for k in range(len(z)):
        combine(link.signals, z[k], link.filters[k])
        scale(link.filters[k], 2 * slopes[k] / z[k, k].real, link.filters[k])
    for k in range(len(z)):
        combine(link.filters, z[k], pull[k])


@compiled
def safe_backoff(link: Uplink, h: SmallMatrix, demand: float) -> float:
    """A factor ≤ 1 on the amplitude of h at which Z can be computed: 1 for independent rows."""
    strongest, highest = 0.0, max(HIGHEST_SNR, HEADROOM * demand)
    for user in range(len(h)):
        strongest = max(strongest, norm2(h[user]))
    if strongest <= highest:
        return 1.0
    for user in range(len(h)):
        copy(h[user], link.signals[user])
        normalize(link.signals[user])
        scale(link.signals[user], TEST_AMPLITUDE, link.signals[user])
    invert_covariance(link)
    for user in range(len(h)):
        if link.inverse[user, user].real > DEPENDENT_ERROR and norm2(h[user]) > 0:
            return math.sqrt(highest / strongest)
    return 1.0


@compiled
def ridge_solve(link: Uplink, h: SmallMatrix, amplitudes: SmallReals, beams: SmallMatrix) -> None:
    """Z times the signals; zero for a user without power.

    Orthonormalizing the rows [√q_k · h_k, e_k] keeps the digits that the Gram matrix loses.
    """
    left, right, users = link.signals, link.inverse, len(h)
    for k in range(users):
        scale(h[k], amplitudes[k], left[k])
        copy(link.identity[k], right[k])
        for _ in range(2):
            for j in range(k):
                overlap = -inner(left[j], left[k]) - inner(right[j], right[k])
                add_scaled(left[j], overlap, left[k])
                add_scaled(right[j], overlap, right[k])
        factor = 1 / math.sqrt(norm2(left[k]) + norm2(right[k]))
        scale(left[k], factor, left[k])
        scale(right[k], factor, right[k])
    for k in range(users):
        for j in range(users):
            link.row[j] = right[j, k].conjugate() if amplitudes[k] else 0j
        combine(left, link.row, beams[k])


@compiled
def receivers(link: Uplink, h: SmallMatrix, amplitudes: SmallReals, beams: SmallMatrix) -> None:
    """The MMSE beams as unit rows; zero for a user without power."""
    ridge_solve(link, h, amplitudes, beams)
    for k in range(len(h)):
        normalize(beams[k])


@compiled
def downlink(
    link: Uplink, h: SmallMatrix, amplitudes: SmallReals, precoders: SmallMatrix, stop: int
) -> None:
    """The precoders that give every user its uplink SINR, at the uplink's total power."""
    system, shares, users, whole = link.leakage, link.shares, len(h), 1e-300
    receivers(link, h, amplitudes, precoders)
    for j in range(users):
        inner_products(h, precoders[j], link.row)
        leaked = 0.0
        for k in range(users):
            system[k, j] = -(amplitudes[k] ** 2) * squared(link.row[k]) if k != j else 0.0
            leaked -= system[k, j]
        # The loading stands in for the noise where interference has rounded it away.
        system[j, j], shares[j] = 1 + (1 + 1e-13) * leaked, amplitudes[j] ** 2
    solve(system, shares, False, stop)
    for k in range(users):
        shares[k] = shares[k] if 0 < shares[k] < math.inf else 0.0
        whole += shares[k]
    for k in range(users):
        scale(precoders[k], math.sqrt(shares[k] / whole * norm2(amplitudes)), precoders[k])
