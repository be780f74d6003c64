import pytest

import risbc_torch as rb
from risbc_torch.model.units import parse_bytes, parse_power, parse_ratio, whole_number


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


def test_sizes():
    sizes = {"1GiB": 2**30, "1.5 kB": 1500, "2g": 2 * 10**9, "1e6": 10**6, "512 MiB": 2**29}
    assert {text: parse_bytes(text, "size") for text in sizes} == sizes
    for text in ("lots", "0", "-1GB", "1e99", "1 GW"):
        with pytest.raises(rb.InputError, match="500MB"):
            parse_bytes(text, "size")


@pytest.mark.parametrize(
    ("parse", "text"), [(parse_power, "1,5mW"), (parse_ratio, "1,5dB"), (parse_bytes, "1,5GiB")]
)
def test_a_decimal_comma_is_named(parse, text):
    with pytest.raises(rb.InputError, match=f"with a point, as in {text.replace(',', '.')}"):
        parse(text, "value")


def test_whole_numbers():
    texts = ["1000", "1e3", "2.5E3", "1_000", "1.000", "1e-1", "1e30", "1e3W", "e", "inf"]
    assert list(map(whole_number, texts)) == [1000, 1000, 2500, 1000] + [None] * 6


def test_solve_takes_a_size_as_text(rayleigh):
    channels, problem = rayleigh(), rb.SumRate(1, 1)
    assert rb.solve(channels, problem, "NO-RIS", memory_budget="1GiB").method == "no-ris"
    with pytest.raises(rb.InputError, match="more than the memory budget"):
        rb.solve(channels, problem, memory_budget="1 kB")
