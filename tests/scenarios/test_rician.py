import json
import math
from dataclasses import asdict

import numpy as np
import pytest
import torch

import risbc_torch as rb


def links(channels):
    return [channels.bs_ris, channels.ris_user, channels.direct]


def power_db(link):
    return 10 * math.log10(link.abs().square().mean())


def factor(link):
    return float(link.mean().abs().square() / link.var())


@pytest.mark.parametrize("first", [0, 1, 1637, 10**12])
def test_a_realization_depends_only_on_seed_and_index(device, first):
    model = rb.scenario("paper-sum-rate", users=3, line_of_sight="steering")
    whole = model.draw(2000, seed=5, first=first, device=device)
    assert whole.device.type == device.type
    for start, count in [(0, 1), (7, 3), (1630, 370)]:
        part = model.draw(count, seed=5, first=first + start)
        assert all(map(torch.equal, links(part), links(whole[start : start + count].to("cpu"))))
    assert not torch.equal(model.draw(1, seed=6, first=first).bs_ris, whole[:1].bs_ris.cpu())


def test_the_stream_is_the_documented_transform_of_numpy_words():
    # Stored studies rely on it: the same seed must give the same channels in every release.
    word = int(np.random.PCG64(np.random.SeedSequence(3, spawn_key=(1, 1))).random_raw(11)[10])
    radius, turn = math.sqrt(-math.log(((word >> 32) + 0.5) / 2**32)), word % 2**32 / 2**32
    model = rb.scenario("paper-sum-rate", path_loss="none", ris_user_factor_db=-math.inf)
    drawn = model.draw(2, seed=3).ris_user[1, 1, 0].item()
    assert drawn == pytest.approx(radius * np.exp(2j * np.pi * turn), rel=1e-13)


def test_path_loss_and_factors_follow_the_closed_form(device):
    model = rb.scenario("paper-sum-rate", ris_user_factor_db=10, direct_factor_db=0)
    f, g, d = links(model.draw(20_000, device=device))
    expected = [
        (f, -20 - 20 * math.log10(math.hypot(100, 50)), 10**0.3),
        (g[:, 0], -20 - 20 * math.log10(math.hypot(90, 50)), 10),
        (g[:, 1], -20 - 20 * math.log10(math.hypot(110, 50)), 10),
        (d[:, 0], -30 - 35 * math.log10(190), 1),
        (d[:, 1], -30 - 35 * math.log10(210), 1),
    ]
    for link, gain_db, rician in expected:
        assert power_db(link) == pytest.approx(gain_db, abs=0.05)
        assert factor(link) == pytest.approx(rician, rel=0.03)


def test_the_scattered_part_is_white_circular_and_gaussian(device):
    model = rb.scenario("paper-sum-rate", path_loss="literal", elements=3, antennas=2)
    z = torch.cat([link.flatten(1) for link in links(model.draw(40_000, device=device))], 1)
    eye = torch.eye(z.shape[1], device=device)
    assert (z.mH @ z / len(z) - eye).abs().max() < 0.03
    assert (z.mT @ z / len(z)).abs().max() < 0.03
    assert (z[1:].mH @ z[:-1] / len(z)).abs().max() < 0.03
    assert float(z.abs().pow(4).mean()) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("name", "file"), [("paper-sinr", "weighted_sinr"), ("paper-sum-rate", "sum_rate")]
)
def test_statistics_match_the_reference_files(reference, device, name, file):
    stored, arrays = reference(file)
    model = rb.scenario(name)
    assert model.sizes == stored.sizes
    np.testing.assert_allclose([model.power, model.noise], [arrays["power"], arrays["noise"]])
    for ours, theirs in zip(links(model.draw(300, device=device)), links(stored), strict=True):
        assert power_db(ours) == pytest.approx(power_db(theirs), abs=0.35)
        assert factor(ours) == pytest.approx(factor(theirs), rel=0.15)


def test_fading_survives_changes_of_geometry_factors_and_users(device):
    def fading(**settings):
        model = rb.scenario("paper-sum-rate", **settings)
        sights = {f"{link}_factor_db": "inf" for link in ("bs_ris", "ris_user", "direct")}
        sight = rb.scenario("paper-sum-rate", **settings | sights).draw(1, device=device)
        beta = 10 ** (model.bs_ris_factor_db / 10)
        pairs = zip(links(model.draw(4, device=device)), links(sight), strict=True)
        return [(a * (1 + beta) ** 0.5 - b * beta**0.5) / b.abs() for a, b in pairs]

    factors = {f"{link}_factor_db": -4 for link in ("bs_ris", "ris_user", "direct")}
    moved = fading(
        ris_position=(5, 9, 2), direct_exponent=3, users=5, line_of_sight="steering", **factors
    )
    for before, after in zip(fading(), moved, strict=True):
        torch.testing.assert_close(after[:, : before.shape[1]], before)


def test_the_literal_form_scales_only_the_line_of_sight(device):
    settings = {"path_loss": "literal", "bs_ris_gain_db": 20, "ris_position": (3, 4)}
    f = rb.scenario("paper-sum-rate", **settings).draw(2000, device=device).bs_ris
    assert f.mean().item() == pytest.approx(100 / 25, abs=0.02)
    assert f.var().item() == pytest.approx(1, abs=0.02)


def test_steering_vectors_follow_the_true_path_lengths(device):
    bs, ris, user = np.array([0, 0]), np.array([4e5, 3e5]), np.array([9e5, -2e5])
    settings = {f"{link}_factor_db": math.inf for link in ("bs_ris", "ris_user", "direct")}
    settings |= {"line_of_sight": "steering", "path_loss": "none", "elements": 5, "antennas": 3}
    model = rb.scenario("paper-sinr", ris_position=ris, user_positions=[user], **settings)
    f, g, d = (link[0].cpu().numpy() for link in links(model.draw(1, device=device)))
    antennas, elements = bs + np.outer(range(3), [0, 0.5]), ris + np.outer(range(5), [0.5, 0])
    for row, receivers, senders in [
        (f, elements, antennas),
        (g.conj(), user[None], elements),
        (d.conj(), user[None], antennas),
    ]:
        wavelengths = np.linalg.norm(receivers[:, None] - senders, axis=-1)
        delay = wavelengths - wavelengths[0, 0]
        np.testing.assert_allclose(row, np.exp(-2j * np.pi * delay), atol=1e-4)


def test_users_are_spread_along_the_line(device):
    spread = rb.scenario("paper-sum-rate", users=3)
    placed = rb.scenario("paper-sum-rate", user_positions=[(190, 0), (200, 0), (210, 0, 0)])
    assert torch.equal(spread.draw(2, device=device).direct, placed.draw(2, device=device).direct)


def test_a_blocked_direct_link_leaves_the_others_alone(device):
    blocked = rb.scenario("paper-sum-rate", direct_link=False).draw(2, device=device)
    assert blocked.direct is None
    clear = rb.scenario("paper-sum-rate").draw(2, device=device)
    assert torch.equal(blocked.ris_user, clear.ris_user)


def test_settings_round_trip_through_json():
    model = rb.scenario("paper-sinr", users=np.int64(3), noise=["-80dBm", 1e-9, "1 mW"])
    assert rb.scenario("paper-sum-rate", **json.loads(json.dumps(asdict(model)))) == model


def test_the_problem_is_the_scenarios_own():
    model = rb.scenario("paper-sinr")
    assert model.problem() == rb.WeightedSinr(2, 1e-11)
    assert model.problem("sum-rate", power="1W") == rb.SumRate(1, 1e-11)
    with pytest.raises(rb.InputError, match="free_power"):
        model.problem("sum-rate", free_power=True)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"element": 3}, "Did you mean 'elements'"),
        ({"users": 0}, "whole number"),
        ({"antennas": 5000}, "limit"),
        ({"path_loss": "free"}, "Choose from"),
        ({"direct_factor_db": math.nan}, "must be a number"),
        ({"direct_exponent": -2}, "from 0 to 10"),
        ({"ris_position": (0, 0)}, "coincide"),
        ({"ris_position": 7}, r"\[x, y\]"),
        ({"users": 3, "user_positions": [(1, 1)]}, "3 positions"),
        ({"noise": (1, 2, 3)}, "one per user"),
        ({"power": None}, "power must be"),
        ({"noise": None}, "noise must be"),
        ({"direct_link": "no"}, "True or False"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.scenario("paper-sum-rate", **settings)


@pytest.mark.parametrize(
    ("count", "arguments", "cause"),
    [(0, {}, "realizations"), (1, {"seed": -1}, "seed"), (10**9, {}, "limit of 16 GiB")],
)
def test_bad_draws_are_refused(count, arguments, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.scenario("paper-sinr").draw(count, **arguments)


def test_a_link_keeps_its_fading_when_the_array_at_neither_end_grows():
    before = rb.scenario("jiang").draw(3)
    assert torch.equal(rb.scenario("jiang", elements=7).draw(3).direct, before.direct)
    assert torch.equal(rb.scenario("jiang", antennas=3).draw(3).ris_user, before.ris_user)
