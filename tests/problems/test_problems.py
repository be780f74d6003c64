import numpy as np
import pytest

import risbc_torch as rb


def test_arguments_are_normalized():
    given = rb.SumRate(np.array(1.0), ["0 dBW", 2], np.array([1, 2]), min_sinr="10 dB")
    assert given == rb.SumRate(1.0, (1.0, 2.0), (1.0, 2.0), min_sinr=10.0)


@pytest.mark.parametrize(
    "bad",
    [
        {"power": 0},
        {"power": -1},
        {"power": 1e300},
        {"power": float("nan")},
        {"power": [1, 1]},
        {"power": None},
        {"noise": -80},
        {"noise": []},
        {"weights": (0, 0)},
        {"weights": (-1, 2)},
        {"min_sinr": -3},
        {"phase_bits": 0},
        {"phase_bits": 1.5},
        {"unit_modulus": "no"},
        {"free_power": 1},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(rb.InputError, match=next(iter(bad))):
        rb.WeightedSinr(**{"power": 1, "noise": 1, **bad})


@pytest.mark.parametrize("name", ["noise", "weights", "min_sinr"])
def test_per_user_values_must_match_the_users(rayleigh, name):
    problem = rb.SumRate(**{"power": 1, "noise": 1, name: (1, 2, 3)})
    with pytest.raises(rb.InputError, match=f"{name} has 3 values"):
        rb.solve(rayleigh(), problem)
