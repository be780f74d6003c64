import math

import pytest

import risbc_torch as rb


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ({"ris_position": ("50 m", "0.01km", "57 cm")}, {"ris_position": (50, 10, 0.57)}),
        ({"user_box": [["5m", 1], [9, "2"]]}, {"user_box": [[5, 1], [9, 2]]}),
        ({"user_positions": [("1 km", "−5 m")]}, {"user_positions": [(1000, -5)]}),
        (
            {"user_center": (9, 9), "user_radius": "500 mm"},
            {"user_center": (9, 9), "user_radius": 0.5},
        ),
        ({"bs_ris_factor_db": "3dB"}, {"bs_ris_factor_db": 3}),
        ({"direct_gain_db": "-32.6 dB"}, {"direct_gain_db": -32.6}),
        ({"direct_factor_db": "-Inf dB"}, {"direct_factor_db": -math.inf}),
        ({"user_shadowing_db": "8 db"}, {"user_shadowing_db": 8}),
    ],
)
def test_a_unit_may_be_written(written, plain):
    assert rb.scenario("jiang", **written) == rb.scenario("jiang", **plain)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ris_position": ("50 ft", 1)}, "ris_position '50 ft'.*metres"),
        ({"ris_position": "50 m"}, r"ris_position must be \[x, y\]"),
        ({"user_radius": "1,5 m"}, "as in 1.5 m"),
        ({"user_radius": "3 dB"}, "user_radius.*metres"),
        ({"direct_gain_db": "-30 dBm"}, "direct_gain_db.*decibels"),
        ({"user_shadowing_db": "-3 dB"}, "from 0 to 50"),
        ({"ris_spacing": "5 cm"}, "wavelengths"),
        ({"realizations": 10}, r"its draw\(realizations"),
        ({"csi_error": 0.1}, r"its estimate\("),
        ({"phase_bits": 2}, r"its problem\(phase_bits="),
    ],
)
def test_a_wrong_unit_or_place_is_named(settings, message):
    with pytest.raises(rb.InputError, match=message):
        rb.scenario("jiang", **settings)
