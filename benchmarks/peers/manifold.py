"""Pymanopt's conjugate gradients on the objective of the `joint` method."""

from functools import lru_cache

import numpy as np
import pymanopt
from pymanopt.manifolds import ComplexCircle, Product, Sphere
from pymanopt.optimizers import ConjugateGradient

from benchmarks.peers.joint_objective import rate_and_gradients, starts, true_sum_rate
from benchmarks.peers.realization import Array, Realization


def sum_rate(realization: Realization, count: int) -> float:
    """The true weighted sum rate reached from `count` starts, in bit/s/Hz."""
    (users, elements), weights = realization.g.shape, realization.weights
    manifold = Product([ComplexCircle(elements), Sphere(users)])

    @lru_cache(maxsize=1)
    def evaluate(x: bytes, amplitudes: bytes) -> tuple[float, Array, Array]:
        h = realization.effective(np.frombuffer(x, complex))
        rate, in_h, in_amplitudes = rate_and_gradients(h, weights, np.frombuffer(amplitudes))
        return rate, realization.adjoint(in_h).sum(0), in_amplitudes

    @pymanopt.function.numpy(manifold)
    def cost(x: Array, amplitudes: Array) -> float:
        return -evaluate(x.tobytes(), amplitudes.tobytes())[0]

    @pymanopt.function.numpy(manifold)
    def gradient(x: Array, amplitudes: Array) -> list[Array]:
        return [-part for part in evaluate(x.tobytes(), amplitudes.tobytes())[1:]]

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = ConjugateGradient(max_iterations=500, min_gradient_norm=1e-3, verbosity=0)
    equal = np.full(users, users**-0.5)
    ends = [
        optimizer.run(problem, initial_point=[np.exp(1j * phases), equal]).point
        for phases in starts(realization, count)
    ]
    return max(true_sum_rate(realization.effective(x), weights, roots) for x, roots in ends)
