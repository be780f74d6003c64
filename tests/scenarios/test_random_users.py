import math

import numpy as np
import pytest
import torch

import risbc_torch as rb

COUNT = 20_000
# Five standard errors of a mean of terms whose deviation is at most 1.
NOISE = 5 / COUNT**0.5
DISC = {"user_center": (30, -5, 2), "user_radius": 10}


def test_users_are_uniform_over_a_disc():
    offsets = (rb.scenario("jiang", **DISC).positions(COUNT) - DISC["user_center"]) / 10
    assert not offsets[..., 2].any()
    area = np.square(offsets).sum(-1)
    assert area.max() <= 1
    assert abs(np.sort(area, 0) - np.linspace(0, 1, COUNT)[:, None]).max() < NOISE
    flat = offsets[..., :2].reshape(COUNT, -1)
    assert abs(flat.T @ flat / COUNT - np.eye(6) / 4).max() < NOISE / 2


def test_users_are_uniform_over_a_box_with_corners_in_any_order():
    places = rb.scenario("jiang", user_box=[(35, -35, 4), (5, 35)]).positions(COUNT)
    shares = ((places - (5, -35, 0)) / (30, 70, 4)).reshape(COUNT, -1)
    assert abs(np.sort(shares, 0) - np.linspace(0, 1, COUNT)[:, None]).max() < NOISE
    assert abs(np.corrcoef(shares.T) - np.eye(9)).max() < NOISE


def test_each_realization_has_the_channels_of_its_own_positions():
    model = rb.scenario("jiang", **DISC)
    drawn = model.draw(4, seed=2)
    for index, places in enumerate(model.positions(4, seed=2)):
        fixed = rb.scenario("jiang", user_positions=places).draw(1, seed=2, first=index)
        assert torch.equal(fixed.ris_user[0], drawn.ris_user[index])
        assert torch.equal(fixed.direct[0], drawn.direct[index])


def test_positions_survive_other_sizes_and_more_users():
    more = rb.scenario("jiang", users=5, elements=7, antennas=2).positions(9, seed=1)
    np.testing.assert_array_equal(more[3:, :3], rb.scenario("jiang").positions(6, seed=1, first=3))


def test_a_user_drawn_next_to_an_array_has_the_gain_at_one_metre():
    settings = {"user_center": (0, 0), "user_radius": 0.9, "ris_user_factor_db": math.inf}
    gains = rb.scenario("jiang", **settings).draw(50).ris_user.abs().square()
    np.testing.assert_allclose(gains, 1e-3, rtol=1e-12)


def test_a_choice_of_placement_replaces_the_named_one():
    on_line = rb.scenario("jiang", user_line=[(10, 0), (20, 0)])
    assert on_line.positions(2)[..., 0].tolist() == [[10, 15, 20]] * 2
    assert rb.scenario("jiang", user_box="none").positions(1)[0, 0, 0] == 190
    assert rb.scenario("jiang", user_center=(50, 2), users=2).positions(1).tolist() == [
        [[50, 2, 0]] * 2
    ]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"user_radius": 5}, "user_center too"),
        (DISC | {"user_radius": -1}, "user_radius must be a number"),
        (DISC | {"user_box": [(0, 0), (1, 1)]}, "one of them"),
        ({"user_box": (5, 35)}, r"\[x, y\]"),
        ({"user_center": (0, 0)}, "coincide"),
        ({"user_box": [(0, 0), (0, 0, 0)]}, "coincide"),
    ],
)
def test_bad_regions_are_named(settings, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.scenario("jiang", **settings)
