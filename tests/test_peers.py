"""A peer that solves badly would flatter the benchmarks."""

import numpy as np
import pytest

from benchmarks.peers import cvxpy_admm, lbfgsb, manifold, slsqp
from benchmarks.peers.joint_objective import rate_and_gradients, true_sum_rate
from benchmarks.peers.realization import Realization


def realization(arrays, row, weights):
    links = (arrays[name][row] for name in ("bs_ris", "ris_user", "direct"))
    return Realization.whiten(*links, arrays["power"], arrays["noise"], weights)


@pytest.mark.parametrize("phases_only", [False, True])
def test_slsqp_reaches_the_best_known(reference, phases_only):
    sinr, rate = reference("weighted_sinr_small")[1], reference("sum_rate")[1]
    for row in range(3):
        found = slsqp.weighted_sinr(realization(sinr, row, (0.2, 0.8)), phases_only=phases_only)
        assert found == pytest.approx(sinr["best_known"][0, row], rel=1e-3)
        found = slsqp.sum_rate(realization(rate, row, 1), phases_only=phases_only)
        assert found == pytest.approx(rate["best_orthogonal"][row], rel=1e-2)


@pytest.mark.parametrize("peer", [lbfgsb, manifold])
def test_the_joint_peers_reach_the_best_known(reference, peer):
    arrays = reference("guo_fig4")[1]
    found = peer.sum_rate(realization(arrays, 0, arrays["weights"]))
    assert found == pytest.approx(arrays["best_known"][0], rel=3e-3)


def test_admm_with_cvxpy_approaches_the_best_known(reference):
    arrays = reference("weighted_sinr_small")[1]
    found = cvxpy_admm.weighted_sinr(realization(arrays, 0, (0.2, 0.8)), max_iterations=60)
    assert 0.98 <= found / arrays["best_known"][0, 0] <= 1.001


def test_the_joint_objective_is_the_downlink_rate_and_has_the_stated_gradient():
    generator = np.random.default_rng(0)
    f, g, d, (x, move) = (
        generator.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(6, 4), (3, 6), (3, 4), (2, 6)]
    )
    case, amplitudes = Realization(f, g, d, np.array([1, 2, 0.5])), np.array([2, 3, 6]) / 7
    rate, in_x, in_amplitudes = rate_and_gradients(case, x, amplitudes)
    assert true_sum_rate(case, x, amplitudes) == pytest.approx(rate / np.log(2))
    moved = rate_and_gradients(case, x + 1e-7 * move, amplitudes + 1e-7)[0]
    slope = np.vdot(in_x, move).real + in_amplitudes.sum()
    assert (moved - rate) / 1e-7 == pytest.approx(slope, rel=1e-4)
