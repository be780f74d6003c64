import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.channel_map import extend, normalized_map


def cascaded(channels):
    paths = channels.ris_user.conj()[..., None] * channels.bs_ris[:, None]
    direct = None if channels.direct is None else channels.direct.conj()
    return rb.Channels.from_cascaded(paths, direct)


def test_cascaded_rows_are_in_the_plain_convention():
    rng = np.random.default_rng(0)
    paths, direct, theta = (
        rng.normal(size=(*s, 2)) @ [1, 1j] for s in [(5, 2, 4, 3), (2, 3), (4,)]
    )
    channels = rb.Channels.from_cascaded(paths, direct)
    assert (len(channels), *channels.sizes) == (5, 4, 3, 2)
    np.testing.assert_allclose(
        channels[1:3].effective(theta).conj().resolve_conj(), theta @ paths[1:3] + direct
    )
    with pytest.raises(rb.InputError, match="no bs_ris"):
        _ = channels.bs_ris
    with pytest.raises(rb.InputError, match=r"cascaded \(B, K, N, M\)"):
        rb.Channels.from_cascaded(paths, direct.T)


def test_both_forms_have_the_same_products(rayleigh):
    channels, points = rayleigh(elements=7, antennas=4, users=3), rayleigh(6, 8, 4, 3, seed=1)
    (first, gain), (second, same) = map(normalized_map, (channels, cascaded(channels)))
    x, rows = points.ris_user, points.direct
    torch.testing.assert_close(gain, same)
    for name, given in [
        ("effective", [x]),
        ("images", [x]),
        ("adjoint", [rows]),
        ("cross", [rows[:, None, :2]]),
        ("reflected", [rows[:, :2], rows[..., 0].real]),
        ("strengths", []),
        ("columns", [x[:, 0].real]),
    ]:
        torch.testing.assert_close(getattr(first, name)(*given), getattr(second, name)(*given))
    torch.testing.assert_close(
        torch.linalg.vecdot(rows, first.images(x)), torch.linalg.vecdot(first.adjoint(rows), x)
    )
    torch.testing.assert_close(
        first.effective(extend(x[:, 0, :7])) * gain.sqrt()[..., None],
        channels.effective(x[:, 0, :7].conj()),
    )


@pytest.mark.parametrize("direct", [None, 1.0])
@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (rb.Joint(starts=3), rb.SumRate(1, 1)),
        (rb.Joint(starts=3), rb.MinPower(noise=1, min_sinr=3)),
        (rb.Orthogonal(starts=2), rb.WeightedSinr(1, 1, (0.2, 0.8))),
        ("dft-ris", rb.Capacity(1, 1, phase_bits=2)),
        ("no-ris", rb.SumRate(1, 1)),
    ],
)
def test_methods_give_the_same_answer_on_either_form(rayleigh, engine, method, problem, direct):
    channels = rayleigh(direct=direct)
    expected, found = (rb.solve(form, problem, method) for form in (channels, cascaded(channels)))
    assert (found.status == rb.Status.CONVERGED).all()
    torch.testing.assert_close(found.objective, expected.objective, rtol=1e-4, atol=0)
    scored = rb.evaluate(cascaded(channels), problem, found.theta, found.precoders)
    torch.testing.assert_close(scored.objective, found.objective)


def test_invalid_cascaded_realizations_are_marked_and_admm_refuses(rayleigh):
    channels = cascaded(rayleigh(count=3))
    channels.cascaded[1, 0, 2, 1] = torch.nan
    assert rb.solve(channels, rb.SumRate(1, 1), "random-ris").status.tolist() == [0, 3, 0]
    with pytest.raises(rb.InputError, match=r"admm cannot honour cascaded channels.*joint"):
        rb.solve(channels, rb.SumRate(1, 1), "admm")
