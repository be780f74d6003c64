"""Both engines search alike, draw by draw, on channels where each part of the search decides."""

import pytest
import torch

import risbc_torch as rb

# From one start, most draws reach their best optimum only by the part that is named.
ONE_START = {"method": rb.Joint(starts=1)}
# A warm start gets no random restarts, which could make up for another part.
WARM = {"warm_start": "random"}
STEEP = rb.PracticalAmplitude(minimum=0.05, steepness=4)
CASES = {
    "random restarts": ((8, 4, 4), rb.MaxMinSinr(1, 1, unit_modulus=True), ONE_START),
    "random restarts, rates": ((12, 4, 4), rb.SumRate(1, 0.01, unit_modulus=True), ONE_START),
    "random restarts, demands": ((8, 4, 4), rb.SumRate(1, 0.1, min_sinr=3), ONE_START),
    "reopening the disc": ((1, 4, 4), rb.MaxMinSinr(1, 0.01), {}),
    "reopening lossy elements": ((6, 2, 2), rb.SumRate(1, 3, amplitude=STEEP), WARM),
    "served users": ((10, 3, 5), rb.SumRate(1, 0.1), WARM),
    "served users, lossy": ((10, 3, 5), rb.SumRate(1, 0.1, amplitude="practical"), WARM),
    "served users, demands": ((10, 3, 5), rb.SumRate(1, 1, min_sinr=(1, 0, 0, 0, 0)), WARM),
    "challengers": ((40, 3, 3), rb.SumRate(1, 1, phase_bits=1), {}),
    "challengers, lossy": ((24, 3, 3), rb.SumRate(1, 1, phase_bits=2, amplitude="practical"), {}),
    "challengers, demands": ((24, 3, 3), rb.SumRate(1, 1, phase_bits=1, min_sinr=3), {}),
}
DRAWS = 32
# The searches stop at a promised gain of 1e-6. Optima that are further apart are different ones.
SAME_OPTIMUM = 1e-3
# Rounding can send a start to another optimum, on about one draw in a hundred.
MOST_STRAYS = 2


@pytest.mark.parametrize("name", CASES)
def test_the_engines_end_at_the_same_optimum(rayleigh, name):
    sizes, problem, options = CASES[name]
    channels = rayleigh(DRAWS, *sizes).to("cpu")
    if options is WARM:
        options = {"warm_start": channels.ris_user[:, 0].sgn()}
    compiled, batched = (
        rb.solve(channels, problem, engine=engine, **options) for engine in ("compiled", "torch")
    )
    strays = (compiled.objective / batched.objective - 1).abs() > SAME_OPTIMUM
    assert strays.sum() <= MOST_STRAYS
    assert (compiled.status != batched.status).sum() <= MOST_STRAYS
    scored = rb.evaluate(channels, problem, compiled.theta, compiled.precoders)
    assert torch.equal(scored.feasible, compiled.solved)
    torch.testing.assert_close(scored.objective, compiled.objective, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        ("orthogonal", rb.SumRate(1, 3)),
        ("joint", rb.SumRate(1, 0.1)),
        ("joint", rb.MaxMinSinr(1, 1)),
        ("joint", rb.Capacity(1, 1)),
        ("joint", rb.SumRate(1, 1, amplitude="practical")),
        ("joint", rb.EnergyEfficiency(1, 1, static_power=0.2)),
        ("no-ris", rb.SumRate(1, 0.1)),
        ("no-ris", rb.EnergyEfficiency(1, 0.1, static_power=0.2)),
    ],
    ids=lambda part: getattr(part, "_name", part),
)
def test_the_engines_take_the_same_steps(rayleigh, method, problem):
    channels = rayleigh(DRAWS, 12, 4, 3).to("cpu")
    compiled, batched = (
        rb.solve(channels, problem, method, engine=name).iterations
        for name in ("compiled", "torch")
    )
    # Torch tests for the end at every fourth step, and a kernel may do so more often. Where several
    # starts reach one optimum, rounding decides whose steps are reported.
    assert ((compiled - batched).abs() <= 4).sum() >= 0.75 * DRAWS
    assert batched.median() > 8
