import math

import pytest
import torch

import risbc_torch as rb

SMALL = {"elements": 4, "ris_columns": 2, "antennas": 2, "users": 2}


def entries(channels):
    links = (channels.bs_ris, channels.ris_user, channels.direct)
    return torch.cat([link.flatten(1) for link in links], 1)


@pytest.mark.parametrize("correlation", ["none", "sinc"])
def test_the_error_has_the_stated_share_and_is_independent_of_the_estimate(correlation):
    count, share = 40_000, 0.3
    model = rb.scenario("jiang", **SMALL, ris_correlation=correlation, ris_spacing=0.25)
    true, sight = entries(model.draw(count)), entries(model.estimate(count, 1))
    estimate = entries(model.estimate(count, share))
    scale = (true - sight).abs().square().mean(0).sqrt()
    scattered, known, error = (
        (a - b) / scale for a, b in [(true, sight), (estimate, sight), (true, estimate)]
    )
    # The users' path losses vary, which about doubles the standard error.
    noise = 10 / count**0.5
    assert (error.mH @ error - share * scattered.mH @ scattered).abs().max() / count < noise
    assert (known.mH @ error).abs().max() / count < noise
    assert error.mean(0).abs().max() < noise


def test_no_error_gives_the_draw_and_all_error_the_line_of_sight(device):
    model = rb.scenario("paper-sum-rate", path_loss="none", direct_factor_db=0)
    exact = model.estimate(3, 0, seed=4, first=2, device=device)
    assert torch.equal(entries(exact), entries(model.draw(3, seed=4, first=2, device=device)))
    assert (model.estimate(3, "0 dB").direct == math.sqrt(0.5)).all()


@pytest.mark.parametrize("correlation", ["none", "sinc"])
def test_an_estimate_does_not_depend_on_the_batch_or_the_threads(correlation):
    model = rb.scenario("jiang", elements=37, ris_correlation=correlation)
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        whole = entries(model.estimate(2000, "-10 dB", seed=5, first=10**12))
        torch.set_num_threads(1)
        for start, count in [(0, 1), (7, 3), (800, 1200)]:
            part = model.estimate(count, "-10 dB", seed=5, first=10**12 + start)
            assert torch.equal(entries(part), whole[start : start + count])
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("share", [-10, 1.5, "3 dB", math.nan, None, True, "little"])
def test_a_bad_share_is_refused(share):
    with pytest.raises(rb.InputError, match="csi_error"):
        rb.scenario("jiang").estimate(1, share)
