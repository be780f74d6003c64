"""SciPy's L-BFGS-B on the objective of the `joint` method, with K + 1 starts."""

import numpy as np
from scipy.optimize import minimize

from benchmarks.peers.joint_objective import rate_and_gradients, starts, true_sum_rate
from benchmarks.peers.realization import Array, Realization


def sum_rate(realization: Realization) -> float:
    """The true weighted sum rate reached, in bit/s/Hz."""
    users, elements = realization.g.shape

    def cost(variables: Array) -> tuple[float, Array]:
        x, free = np.exp(1j * variables[:elements]), variables[elements:]
        length = np.sqrt(free @ free)
        amplitudes = free / length
        rate, in_x, in_amplitudes = rate_and_gradients(realization, x, amplitudes)
        in_free = (in_amplitudes - amplitudes * (amplitudes @ in_amplitudes)) / length
        return -rate, -np.concatenate([(x.conj() * in_x).imag, in_free])

    # Amplitudes of length √N have about the curvature of the phases.
    equal = np.full(users, np.sqrt(elements / users))
    ends = [
        minimize(cost, np.concatenate([phases, equal]), jac=True, method="L-BFGS-B", tol=1e-7).x
        for phases in starts(realization)
    ]
    return max(
        true_sum_rate(realization, np.exp(1j * end[:elements]), end[elements:]) for end in ends
    )
