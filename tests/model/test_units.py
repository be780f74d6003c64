import pytest

import risbc_torch as rb
from risbc_torch.model.units import parse_power, parse_ratio


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("2", 2.0),
        ("2W", 2.0),
        ("1 mW", 1e-3),
        ("1\u00a0mW", 1e-3),
        ("5 µW", 5e-6),
        ("-80dBm", 1e-11),
        ("\u221280 dBm", 1e-11),
        ("0 dBW", 1.0),
        (" +30dbm ", 1.0),
        ("2e-15", 2e-15),
    ],
)
def test_powers_as_people_write_them(text, watts):
    assert parse_power(text) == pytest.approx(watts, rel=1e-12, abs=0)


@pytest.mark.parametrize("text", ["", "-80", "0", "3 dB", "1 MW", "1,5", "nan", "9999dBm", "W"])
def test_unclear_powers_are_refused(text):
    with pytest.raises(rb.InputError, match="dBm"):
        parse_power(text)


def test_ratios():
    assert parse_ratio("20 dB") == pytest.approx(100)
    assert parse_ratio("3") == 3
    with pytest.raises(rb.InputError, match="dB"):
        parse_ratio("3 dBm")
