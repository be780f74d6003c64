"""Pymanopt's conjugate gradients on the objective of the `joint` method, with K + 1 starts."""

from functools import lru_cache

import numpy as np
import pymanopt
from pymanopt.manifolds import ComplexCircle, Product, Sphere
from pymanopt.optimizers import ConjugateGradient

from benchmarks.peers.joint_objective import rate_and_gradients, starts, true_sum_rate
from benchmarks.peers.realization import Array, Realization


def sum_rate(realization: Realization) -> float:
    """The true weighted sum rate reached, in bit/s/Hz."""
    users, elements = realization.g.shape
    manifold = Product([ComplexCircle(elements), Sphere(users)])

    @lru_cache(maxsize=1)
    def evaluate(x: bytes, amplitudes: bytes) -> tuple[float, Array, Array]:
        return rate_and_gradients(realization, np.frombuffer(x, complex), np.frombuffer(amplitudes))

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
        for phases in starts(realization)
    ]
    return max(true_sum_rate(realization, *end) for end in ends)
