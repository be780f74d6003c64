"""What `solve` checks and says, whatever a method claims."""

import warnings
from dataclasses import replace

import pytest
import torch

import risbc_torch as rb
from risbc_torch.kernels.runner import Kernel

FAILED, CONVERGED = rb.Status.NO_FEASIBLE_POINT, rb.Status.CONVERGED


@pytest.mark.parametrize(
    ("surface", "slip"),
    [
        ({"unit_modulus": True}, 0.999),
        ({"phase_bits": 2}, 0.6 + 0.8j),
        ({"amplitude": "practical"}, 0.5),
    ],
)
def test_a_design_off_the_surface_has_not_converged(rayleigh, engine, monkeypatch, surface, slip):
    def spoil(owner, name, field, rebuild):
        sound = getattr(owner, name)

        def faulty(*arguments):
            found = sound(*arguments)
            coefficients = getattr(found, field).clone()
            coefficients[1, -1] *= slip
            return rebuild(found, **{field: coefficients})

        monkeypatch.setattr(owner, name, faulty)

    spoil(rb.Joint, "_design", "x", replace)
    spoil(Kernel, "run", "theta", lambda found, **changes: found._replace(**changes))
    solution = rb.solve(rayleigh(count=3), rb.SumRate(1, 1, **surface))
    assert solution.status.tolist() == [CONVERGED, FAILED, CONVERGED]


def test_no_ris_has_no_surface_to_be_off(rayleigh):
    solution = rb.solve(rayleigh(), rb.SumRate(1, 1, phase_bits=1), "no-ris")
    assert (solution.status == CONVERGED).all()


def test_auto_warns_once_if_the_orthogonal_model_fails(rayleigh, engine):
    # The surface is too weak to make the direct links orthogonal.
    channels, problem = rayleigh(count=4, elements=2, direct=100.0), rb.WeightedSinr(1, 1)
    with pytest.warns(UserWarning, match="orthogonal channels.*method='joint'") as caught:
        solution = rb.solve(channels, problem, chunk_size=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert (solution.method, solution.counts()[FAILED]) == ("orthogonal", 4)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(rb.solve(channels, problem, "orthogonal").status, solution.status)
        assert not rb.solve(channels, problem, "joint").counts()[FAILED]
        assert not rb.solve(rayleigh(), problem).counts()[FAILED]
        assert rb.solve(channels, rb.MinPower(noise=1, min_sinr=1e9, power=1)).counts()[FAILED]
