"""Both engines give the same value and gradient at the same point.

Two small kernels of the test's own stop after one evaluation, and hand out what it found.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.kernels.language.arrays import Reals
from risbc_torch.kernels.language.records import Record, pointer
from risbc_torch.kernels.methods.joint import method as joint
from risbc_torch.kernels.methods.orthogonal import method as orthogonal
from risbc_torch.kernels.methods.orthogonal.ascent import begin, step, weigh_columns
from risbc_torch.kernels.runner import Kernel
from risbc_torch.kernels.search.batch import Job, Memory, take_next
from risbc_torch.kernels.search.orthogonality.gains import value_of
from risbc_torch.kernels.search.space import evaluate
from risbc_torch.methods.orthogonal.ascent import Ascent, data_of
from risbc_torch.model.channel_map import Cascaded, extend
from risbc_torch.numerics.minimize import Multipliers
from risbc_torch.numerics.tensors import norm2
from risbc_torch.search.batch import prepare
from risbc_torch.search.orthogonality.gains import gain_slopes, model_value
from risbc_torch.search.space import Space, Whitened

# The kernels sum a few dozen products in single precision, and the losses amplify that a little.
TOLERANCE = 500 * np.finfo(np.float32).eps
SIZES = [(15, 3, 2), (16, 4, 4), (37, 6, 5), (9, 2, 3)]
PENALTY = 2.0


class JointProbe(Record):
    work: joint.Workspace
    point: Reals
    prices: Reals
    out: int


class AscentProbe(Record):
    work: orthogonal.Workspace
    out: int


def probe_joint(job: Job, memory: Memory, test: JointProbe) -> None:
    one, restarts, out = test.work.realization, test.work.restarts, pointer(test.out, np.float64)
    restarts.space.losses.stop = job.stop
    take_next(job, memory, one)
    wide = len(test.point) > restarts.space.first_angle
    probe = restarts.with_moduli.here if wide else restarts.states[0].here
    for k in range(len(one.snr)):
        restarts.space.amplitude[k] = one.snr[k] ** 0.5
    for index in range(len(test.point)):
        probe.point[index] = test.point[index]
    multipliers = restarts.space.losses.loss.multipliers
    multipliers.penalty = PENALTY if len(test.prices) else 0.0
    for k in range(len(test.prices)):
        multipliers.values[k] = test.prices[k]
    evaluate(restarts.space, probe)
    out[0] = probe.value
    for index in range(len(test.point)):
        out[1 + index] = probe.gradient[index]
        out[1 + len(test.point) + index] = probe.compliance[index]


def probe_ascent(job: Job, memory: Memory, test: AscentProbe) -> None:
    ascent, state, out = test.work.ascent, test.work.states[0], pointer(test.out, np.complex128)
    one, length = ascent.realization, len(state.x)
    take_next(job, memory, one)
    weigh_columns(ascent)
    for n in range(length):
        state.x[n] = one.x[n]
    begin(state)
    step(ascent, state)
    out[0] = value_of(ascent.goal, one.snr, ascent.gains)
    for n in range(length):
        for k in range(len(one.snr)):
            out[1 + n] += ascent.slopes[k] * ascent.terms[k, k, n]
        out[1 + length + n] = state.x[n]


@pytest.fixture(scope="module")
def kernels():
    return SimpleNamespace(
        joint=Kernel("probe_joint", probe_joint, None),
        ascent=Kernel("probe_ascent", probe_ascent, None),
    )


@pytest.fixture(params=["factored", "cascaded"])
def draw(request, rayleigh):
    def one(elements, antennas, users):
        links = rayleigh(1, elements, antennas, users).to("cpu")
        if request.param == "factored":
            return links
        paths = links.ris_user.conj()[..., None] * links.bs_ris[:, None]
        return rb.Channels.from_cascaded(paths + paths.roll(1, 2).flip(1), links.direct)

    return one


def run(kernel, build, *request):
    kernel.build = build
    kernel.spare.clear()
    kernel.run(*request)


def assert_near(ours, theirs, size=1e-2):
    theirs = theirs.flatten().numpy()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=TOLERANCE * max(abs(theirs).max(), size))


LOSSES = {
    "sum rate": lambda k: rb.SumRate(2, np.arange(1, k + 1), np.arange(k, 0, -1)),
    "efficiency": lambda _: rb.EnergyEfficiency(2, 3, static_power=0.3),
    "least power": lambda k: rb.MinPower(noise=3, min_sinr=np.linspace(0.2, 0.9, k)),
    "worst user": lambda k: rb.MaxMinSinr(2, 3, weights=np.arange(k)),
    "capacity": lambda _: rb.Capacity(2, 30),
    "rate with demands": lambda k: rb.SumRate(2, 3, min_sinr=5 * np.arange(k)),
    "efficiency with demands": lambda _: rb.EnergyEfficiency(2, 3, static_power=0.3, min_sinr=2),
}


@pytest.mark.parametrize("surface", ["phases", "moduli", "lossy"])
@pytest.mark.parametrize("name", LOSSES)
def test_the_loss_of_joint(kernels, draw, name, surface):
    moduli, amplitude = surface == "moduli", "practical" if surface == "lossy" else None
    for n, m, k in SIZES:
        channels, problem = draw(n, m, k), replace(LOSSES[name](k), amplitude=amplitude)
        batch, random = prepare(channels, problem), np.random.default_rng(n)
        data = Whitened(Cascaded(batch.links.columns()), batch.snr.sqrt()[:, None, :, None])
        phases, angles = random.uniform(-9, 9, n + 1), random.uniform(0, 1, n * moduli)
        outer = torch.tensor(np.concatenate([phases, angles]))[None, None]
        h = data.effective(batch.surface.coefficients(outer, n + 1))
        own = batch.objective.loss.start(h, torch.zeros(1, k, dtype=torch.bool))
        own, size = own + 0.1 * torch.arange(own.shape[2]), own.shape[2]
        space = Space(batch.objective.loss, batch.surface, size)
        # A loss that solves for its variables has a value only once it has done so.
        for _ in range(3):
            own = space.descend(data, None, torch.cat([own, outer], 2), 0)[..., :size]
        prices, multipliers = np.linspace(0, 0.5, k * space.loss.constrained), None
        if space.loss.constrained:
            multipliers = Multipliers(torch.tensor(prices), torch.tensor([PENALTY]))
        expected = space.probe(data, multipliers, torch.cat([own, outer], 2))

        gap = -(n + 1 + size) % joint.SINGLE_WIDTH * moduli
        point = np.concatenate([phases, own[0, 0], np.zeros(gap), angles])
        out = np.zeros(1 + 2 * len(point))

        fields = {"point": point, "prices": prices, "out": out.ctypes.data}

        def build(arena, *settings, fields=fields):
            return JointProbe(work=joint.build(arena, *settings), **fields)

        run(kernels.joint, build, rb.Joint(), problem, channels)
        # Torch has the loss's variables first.
        order = np.r_[n + 1 : n + 1 + size, : n + 1, n + 1 + size + gap : len(point)]
        gradient, compliance = out[1:].reshape(2, -1)[:, order]
        # The price of the demands is of order one, and can cancel the loss.
        assert_near(out[:1], expected.value, 1 if len(prices) else 1e-2)
        assert_near(gradient, expected.gradient)
        assert_near(1 / compliance[size:], expected.curvature[..., size:])


@pytest.mark.parametrize(
    "problem",
    [
        rb.SumRate(2, 3),
        rb.SumRate(2, 3, min_sinr=0.5, unit_modulus=True),
        rb.WeightedSinr(2, 3),
        rb.WeightedSinr(2, 3, min_sinr=6),
        rb.WeightedSinr(2, 3, min_sinr=0.5, free_power=True),
    ],
    ids=str,
)
def test_the_value_gradient_and_step_of_orthogonal(kernels, draw, problem):
    for n, m, k in SIZES[:3]:
        channels, out = draw(n, m, k), np.zeros(2 * n + 3, complex)
        x = torch.tensor(np.exp(1j * np.random.default_rng(n).uniform(0, 7, (1, n))))
        batch = prepare(channels, problem)
        h = batch.links.effective(extend(x))
        slopes = gain_slopes(batch.objective, batch.snr, norm2(h))
        ascent = Ascent(batch.objective, x.dtype, problem.unit_modulus)
        state = ascent.step(data_of(batch, x.dtype), ascent.begin(extend(x)[:, None, None]))

        def build(arena, *settings, out=out):
            return AscentProbe(work=orthogonal.build(arena, *settings), out=out.ctypes.data)

        run(kernels.ascent, build, rb.Orthogonal(), problem, channels, x)
        value, gradient, moved = np.split(out, [1, n + 2])
        assert_near(value, model_value(batch.objective, batch.snr * norm2(h)))
        assert_near(gradient, (slopes[..., None] * batch.links.adjoint(h)).sum(1))
        # The step divides by |z|, which is small for a few elements.
        assert abs(moved - state.x.flatten().numpy()).mean() < TOLERANCE
