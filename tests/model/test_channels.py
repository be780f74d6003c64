import numpy as np
import pytest
import torch

import risbc_torch as rb


def test_effective_channel_is_the_papers(rayleigh):
    channels = rayleigh(count=2, elements=5, antennas=3, users=4)
    theta = channels.ris_user[:, 0].sgn()
    f, g, d = channels.bs_ris[1], channels.ris_user[1, 2], channels.direct[1, 2]
    expected = d + f.mH @ theta[1].diag().mH @ g
    torch.testing.assert_close(channels.effective(theta)[1, 2], expected)


def test_plain_convention_gives_the_same_received_signal(rayleigh):
    raw = rayleigh(users=4)
    channels = rb.Channels.from_plain(raw.bs_ris, raw.ris_user, raw.direct)
    solution = rb.solve(channels, rb.SumRate(1, 1))
    rows = raw.ris_user @ solution.theta.diag_embed() @ raw.bs_ris + raw.direct
    received = (rows @ solution.precoders.mT).abs().square()
    signal = received.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(solution.sinr, signal / (received.sum(-1) - signal + 1))


def test_missing_and_single_batch_axes_broadcast():
    channels = rb.Channels(np.ones((5, 3)), np.ones((7, 2, 5)), np.ones((1, 2, 3)))
    assert len(channels) == 7
    assert channels.sizes == (5, 3, 2)
    assert len(channels[2]) == 1
    assert len(channels[2:5]) == 3


def test_awkward_numpy_arrays_are_taken():
    values = np.arange(30.0).reshape(2, 5, 3) + 1j
    frozen = values.copy()
    frozen.flags.writeable = False
    for array in (values[::-1], values.astype(">c16"), np.asfortranarray(values), frozen):
        assert np.array_equal(rb.Channels(array, np.ones((2, 5))).bs_ris.numpy(), array)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(4, 5, 3), (4, 5, 2), (4, 2, 3)], "do not agree"),
        ([(4, 5, 3), (3, 2, 5), (4, 2, 3)], "do not agree"),
        ([(4, 5, 3), (4, 2, 5), (4, 3, 2)], r"direct \(B, K, M\)"),
        ([(5,), (2, 5)], "bs_ris has shape"),
        ([(0, 5, 3), (0, 2, 5)], "no realization"),
        ([(70_000, 1), (1, 70_000)], "65536"),
        ([(3, 2), (65, 3)], "K = 65"),
    ],
)
def test_wrong_shapes_are_named(shapes, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Channels(*(np.ones(shape) for shape in shapes))


def test_text_is_no_channel():
    with pytest.raises(rb.InputError, match="must hold numbers"):
        rb.Channels("channels.npz", np.ones((2, 5)))


def test_tensors_that_cannot_be_computed_with_are_refused_by_name():
    f, g = torch.ones(4, 3), torch.ones(2, 4)
    channels, problem = rb.Channels(f, g), rb.SumRate(1, 1)
    for attempt, cause in [
        (lambda: rb.Channels(f.to("meta"), g.to("meta")), "bs_ris is on the device meta"),
        (lambda: rb.Channels(f, g.to_sparse()), "ris_user is not a dense tensor"),
        (lambda: channels.to("mps"), "unsupported device 'mps'"),
        (lambda: rb.solve(channels, problem, warm_start=g[0].to("meta")), "warm_start is on"),
        (lambda: rb.evaluate(channels, problem, g[0].to("meta")), "theta is on"),
    ]:
        with pytest.raises(rb.InputError, match=cause):
            attempt()
