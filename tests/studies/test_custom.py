"""Users' callables: never a stale result, a warning for a bad design, and a clean failure."""

import numpy as np
import pytest
import torch

import risbc_torch as rb


def ramp(slope):
    def method(channels, problem):
        return (1j * slope * torch.arange(channels.sizes.elements, dtype=torch.float64)).exp()

    return method


def test_reuse_is_told_and_a_changed_closure_refused(study, run, tmp_path, caplog, snapshot):
    study["methods"] = []
    run(study, methods={"mine": ramp(1.0)})
    assert "reused" not in caplog.text
    assert run(study, methods={"mine": ramp(1.0)})[1] == 0
    assert "24 already stored and reused" in caplog.text
    before = snapshot(tmp_path / "out")
    with pytest.raises(rb.InputError, match="its 'slope' has changed"):
        run(study, methods={"mine": ramp(2.0)})
    assert snapshot(tmp_path / "out") == before


def test_a_callable_may_change_its_own_state(study, run):
    calls = []

    def counted(channels, problem):
        calls.append(len(channels))
        return ramp(1.0)(channels, problem)

    for count in (2, 3, 3):
        run(study, methods={"mine": counted}, realizations=count)
    assert calls == [2, 2, 1, 1]
    calls.clear()
    assert run(study, methods={"mine": counted}, realizations=3)[1] == 0


@pytest.mark.parametrize(
    ("problem", "design", "advice"),
    [
        ({}, torch.linspace(0, 6, 6), r"modulus in 4 of 4 .* angles"),
        ({"unit_modulus": True}, torch.linspace(0, 1, 6), "unit_modulus .* angles"),
        ({}, torch.full((6,), 2j), "modulus .* cannot amplify"),
        ({"phase_bits": 1}, torch.full((6,), 1j), "phase_grid .* Round"),
        ({}, (torch.ones(6), torch.ones(2, 3)), "power .* √W"),
    ],
)
def test_a_violated_constraint_is_warned_of_once(study, run, problem, design, advice):
    study |= {"methods": [], "problem": problem}
    # The second run takes its results from the folder.
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"'mine' violates the constraint {advice}") as caught:
            results, _ = run(study, methods={"mine": lambda *_: design}, chunk_size=4)
        assert [warning.filename for warning in caught] == [run.__code__.co_filename]
        assert (results["status"] == rb.Status.NO_FEASIBLE_POINT).all()


@pytest.mark.parametrize("chunk_size", [1, 5])
def test_a_callable_that_raises_leaves_a_finished_folder(study, run, tmp_path, chunk_size):
    def broken(channels, problem):
        if len(channels) < 5:
            raise ZeroDivisionError("a slip")
        return ramp(2.0)(channels, problem)

    study["sweep"] = {}
    for _ in range(2):
        with pytest.raises(ZeroDivisionError, match="a slip"):
            run(study, methods={"mine": broken}, chunk_size=chunk_size)
        held = rb.load_results(tmp_path / "out")
        assert held["label"].values.tolist() == ["random-ris", "dft-ris"]
        assert (held["status"] == rb.Status.CONVERGED).all()
    mended = {"mine": ramp(1.0)}
    results, computed = run(study, methods=mended)
    assert computed == 12
    np.testing.assert_allclose(results["objective"], run(study, "new", methods=mended)[0].objective)
    assert len(list(tmp_path.glob("out/set-aside/*/*.npz"))) == (2 if chunk_size == 5 else 0)
    with pytest.raises(rb.InputError, match="different method"):
        run(study, methods={"mine": ramp(3.0)})


def test_a_passing_failure_loses_nothing(study, run, tmp_path):
    def fragile(channels, problem):
        (tmp_path / f"{len(channels)}").read_text()
        return ramp(1.0)(channels, problem)

    study |= {"methods": [], "sweep": {}}
    (tmp_path / "5").touch()
    with pytest.raises(FileNotFoundError):
        run(study, methods={"mine": fragile}, chunk_size=5)
    (tmp_path / "2").touch()
    assert run(study, methods={"mine": fragile}, chunk_size=5)[1] == 2
    with pytest.raises(FileNotFoundError):
        run(study, methods={"mine": fragile}, realizations=13)
    assert int((rb.load_results(tmp_path / "out")["status"] >= 0).sum()) == 12
