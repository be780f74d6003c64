import torch

from risbc_torch.numerics.lbfgs import Probe
from risbc_torch.numerics.minimize import Minimizer


def rosenbrock(centre, points):
    x, y = points[..., :1], points[..., 1:]
    value = (centre - x) ** 2 + 100 * (y - x**2) ** 2
    gradient = torch.cat([2 * (x - centre) - 400 * x * (y - x**2), 200 * (y - x**2)], -1)
    return Probe(value, gradient, torch.ones_like(points))


def test_every_row_finds_its_own_valley_floor(device):
    centre = torch.linspace(-1, 1.5, 8, dtype=torch.float64, device=device)[:, None, None]
    starts = torch.tensor([[-1.2, 1.0], [2.0, 0.0]], dtype=torch.float64, device=device)
    minimizer = Minimizer(lambda data, _, points: rosenbrock(data, points), None, 1e-14, 400)
    outcome = minimizer.run(centre, starts.repeat(4, 1)[:, None])
    assert outcome.converged.all()
    expected = torch.cat([centre, centre**2], -1)
    torch.testing.assert_close(outcome.points, expected, atol=1e-5, rtol=0)


def test_a_stride_that_has_shrunk_to_nothing_is_no_convergence(device):
    def errs_low_at_the_start(_, __, points):
        value = points.square() - 100 * (points == 1)
        return Probe(value, 2 * points, torch.ones_like(points))

    start = torch.ones(1, 1, 1, dtype=torch.float64, device=device)
    assert not Minimizer(errs_low_at_the_start, None, 1e-6, 200).run(start, start).converged


def test_rounding_in_the_value_does_not_stop_the_search(device):
    def rough(centre, _, points):
        probe = rosenbrock(centre, points)
        return probe._replace(value=probe.value + 1e-6 * (1e9 * points[..., :1]).sin())

    centre = torch.ones(1, 1, 1, dtype=torch.float64, device=device)
    outcome = Minimizer(rough, None, 1e-14, 400).run(centre, 0 * centre.expand(1, 1, 2))
    assert outcome.converged
    assert (outcome.points - 1).abs().max() < 1e-5
