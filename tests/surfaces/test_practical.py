import math

import pytest
import torch

import risbc_torch as rb
from risbc_torch.surfaces.practical import Practical


def amplitude(phi, minimum=0.2, offset=0.43 * math.pi, steepness=1.6):
    return (1 - minimum) * (((phi - offset).sin() + 1) / 2) ** steepness + minimum


@pytest.mark.parametrize("method", ["joint", "random-ris", "dft-ris"])
def test_every_element_follows_the_model(rayleigh, engine, method):
    model = rb.PracticalAmplitude(0.4, 1.0, 2.5)
    theta = rb.solve(rayleigh(), rb.SumRate(1, 1, amplitude=model), method).theta
    torch.testing.assert_close(theta.abs(), amplitude(theta.angle(), 0.4, 1.0, 2.5))


def test_the_chain_rule_matches_autograd(rayleigh):
    surface, (pull, point) = Practical(rb.PracticalAmplitude()), rayleigh().ris_user.unbind(1)
    variables = point.angle().requires_grad_()
    x = surface.coefficients(variables, 12)
    (expected,) = torch.autograd.grad(-(pull.conj() * x).real.sum(), variables)
    torch.testing.assert_close(surface.slopes(variables.detach(), x.detach(), pull)[0], expected)


@pytest.mark.parametrize("direct", [None, 1.0])
def test_joint_matches_a_search_element_by_element(rayleigh, engine, direct):
    channels = rayleigh(count=40, elements=16, antennas=2, users=1, direct=direct)
    problem = rb.SumRate(0.01, 1, amplitude=rb.PracticalAmplitude())
    phases = torch.arange(128, dtype=torch.float64, device=channels.device) * math.pi / 64
    levels = torch.polar(amplitude(phases), phases)
    ideal = rb.solve(channels, rb.SumRate(0.01, 1, unit_modulus=True)).theta.angle()
    theta = torch.polar(amplitude(ideal), ideal)
    paths = channels.ris_user[:, 0, :, None].conj() * channels.bs_ris
    for element in list(range(16)) * 6:
        change = (levels - theta[:, element, None])[..., None] * paths[:, element, None]
        gains = (channels.effective(theta).conj() + change).abs().square().sum(-1)
        theta[:, element] = levels[gains.argmax(1)]
    solution = rb.solve(channels, problem)
    assert (solution.status == rb.Status.CONVERGED).all()
    assert solution.objective.mean() >= rb.evaluate(channels, problem, theta).objective.mean()


def test_evaluate_reports_the_distance_from_the_model(rayleigh):
    problem = rb.SumRate(1, 1, amplitude=rb.PracticalAmplitude(offset=math.pi / 2))
    scored = rb.evaluate(rayleigh(), problem, torch.ones(12))
    assert scored.violations["amplitude"].tolist() == pytest.approx([0.8] * 6)
    assert rb.evaluate(rayleigh(), problem, -torch.ones(12)).feasible.all()


@pytest.mark.parametrize("method", ["orthogonal", "admm", "fp"])
def test_other_methods_refuse_it_by_name(rayleigh, method):
    with pytest.raises(rb.InputError, match=f"{method} cannot honour amplitude.*joint"):
        rb.solve(rayleigh(), rb.SumRate(1, 1, amplitude="practical"), method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": 0.5}, "PracticalAmplitude"),
        ({"amplitude": {"minimum": 2}}, "minimum must be a number from 0 to 1"),
        ({"amplitude": {"offset": 77}}, "radians"),
        ({"amplitude": {"steep": 1}}, "Did you mean 'steepness'"),
        ({"amplitude": "practical", "unit_modulus": True}, "Leave out one"),
    ],
)
def test_bad_models_are_named(arguments, message):
    with pytest.raises(rb.InputError, match=message):
        rb.SumRate(1, 1, **arguments)
