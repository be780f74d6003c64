"""What a sweep leaves unchanged is computed once, and is the same as if it were computed anew."""

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.scenarios.rician import Scenario
from risbc_torch.studies.execution import compute


@pytest.fixture
def solved(monkeypatch):
    """The number of designs that each method computed, since this was last cleared."""
    counts, solve = {}, compute.solve

    def counting(channels, problem, method, **keywords):
        counts[method._name] = counts.get(method._name, 0) + len(channels)
        return solve(channels, problem, method, **keywords)

    monkeypatch.setattr(compute, "solve", counting)
    return counts


@pytest.fixture
def bits(study):
    return study | {"sweep": {"phase_bits": [1, 2, 3]}, "methods": ["no-ris", "dft-ris"]}


def test_channels_are_drawn_once_in_any_order_of_the_sweep(study, run, monkeypatch):
    drawn, estimate = [], Scenario.estimate

    def counting(self, count, error, **keywords):
        drawn.append((self.elements, error, keywords["first"], count))
        return estimate(self, count, error, **keywords)

    monkeypatch.setattr(Scenario, "estimate", counting)
    sweep = study["sweep"] | {"csi_error": [0.1, 0.2], "elements": [4, 5]}
    run(study | {"sweep": sweep}, chunk_size=6)
    # The others are the sample whose SNR is looked at.
    chunks = [draw for draw in drawn if draw[3] == 6]
    assert len(chunks) == len(set(chunks)) == 2 * 3 * 2


def test_equal_cells_are_computed_once_and_keep_the_methods_time(bits, run, solved, caplog):
    results, stored = run(bits | {"designs": True}, chunk_size=5)
    assert (stored, solved) == (72, {"no-ris": 12, "dft-ris": 36})
    assert "24 of those to compute are copied" in caplog.text
    model = rb.scenario("paper-sum-rate", elements=6, antennas=3)
    expected = rb.solve(model.draw(12, seed=5), model.problem(phase_bits=3), "no-ris").objective
    direct = results.sel(label="no-ris")
    np.testing.assert_allclose(direct["objective"], expected.expand(3, -1), rtol=1e-9)
    assert (direct["seconds"] > 0).all()
    for name in ("seconds", "precoders", "iterations"):
        assert (direct[name] == direct[name].isel(phase_bits=0)).all()


def test_growing_resuming_and_shards_copy_what_is_stored(bits, run, solved, tmp_path, assert_same):
    bits["methods"] = ["no-ris"]
    run(bits | {"sweep": {"phase_bits": [2]}}, realizations=7)
    for shard in ("3/3", "2/3", "1/3"):
        results, _ = run(bits, shard=shard)
    assert solved == {"no-ris": 12}
    np.testing.assert_allclose(results["seconds"].diff("phase_bits"), 0, atol=1e-15)
    next(tmp_path.glob("out/chunks/*/*.npz")).write_bytes(b"damaged")
    bits["methods"].append({"name": "no-ris", "label": "again"})
    results, _ = run(bits)
    assert solved == {"no-ris": 12}
    assert_same(results, run(bits, "fresh")[0])
    solved.clear()
    run(bits, redo="again")
    assert solved == {"no-ris": 12}


def test_a_part_of_a_chunk_keeps_its_users_without_a_path(run, rayleigh):
    channels = rayleigh(count=4)
    channels.direct[2, 1] = 0
    study = {"problem": rb.SumRate(1, 1), "methods": ["no-ris"], "channels": channels}
    with pytest.warns(UserWarning, match="no path"):
        run(study | {"sweep": {"phase_bits": [1]}})
    with pytest.warns(UserWarning, match="no path"):
        results, _ = run(study | {"sweep": {"phase_bits": [1, 2]}}, shard="2/2")
    assert np.argwhere(results["no_path"].values[0]).tolist() == [[0, 2, 1], [1, 2, 1]]


def test_what_differs_is_not_shared(study, run, solved):
    methods = [
        "no-ris",
        {"name": "no-ris", "label": "informed", "true_effective_channel": True},
        {"name": "random-ris", "csi_error": 0},
        {"name": "random-ris", "label": "seed", "csi_error": 0, "options": {"seed": 1}},
        {"name": "random-ris", "label": "designs", "csi_error": 0, "designs": True},
    ]
    calls = []

    def mine(channels, problem):
        calls.append(len(channels))
        return torch.ones(6)

    sweep = {"csi_error": [0.1, 0.5], "seed": [0]}
    run(study | {"sweep": sweep, "methods": methods}, methods={"a": mine, "b": mine})
    assert (solved, calls) == ({"no-ris": 3 * 12, "random-ris": 3 * 12}, [12] * 4)
