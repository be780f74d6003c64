import sys
import types

import pytest

import risbc_torch as rb
from risbc_torch.solving import progress


def test_the_time_left_leaves_out_the_start(monkeypatch, capsys):
    # Two workers take 100 s to start, and then finish one design a second together.
    clock = iter([0, 100, 100.1, 120])
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.reported(True, 81, "study") as advance:
        for amount in (1, 1, 19):
            advance(amount)
    assert capsys.readouterr().err.splitlines() == [
        "study: 1/81 after 0:01:40",
        "study: 21/81 after 0:02:00, about 0:01:00 left",
    ]


@pytest.mark.parametrize("place", ["log", "terminal", "notebook"])
def test_solve_shows_its_progress(rayleigh, monkeypatch, capsys, place):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    rb.solve(rayleigh(count=300).to("cpu"), rb.SumRate(1, 1), "dft-ris", progress=True)
    shown = capsys.readouterr().err
    assert "300/300" in shown
    assert ("█     | 256/300" in shown) == (place == "notebook")


def test_other_values_are_refused_and_false_is_silent(rayleigh, capsys):
    with pytest.raises(rb.InputError, match="progress must be"):
        rb.solve(rayleigh(), rb.SumRate(1, 1), "dft-ris", progress="bar")
    rb.solve(rayleigh(), rb.SumRate(1, 1), "dft-ris", progress=False)
    assert not capsys.readouterr().err
