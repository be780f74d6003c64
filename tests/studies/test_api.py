"""What `run_study` returns is what `solve` and `evaluate` give for the same draws."""

import functools
import shutil

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.studies.presets import preset_tables


def flat(channels, problem, phase=0.0):
    shape = (len(channels), channels.sizes.elements)
    return torch.full(shape, 1j * phase, dtype=torch.complex128, device=channels.device).exp()


def test_every_cell_is_solve_on_the_same_draws(study, run, device):
    study |= {"designs": True, "sweep": {"users": [2, 3], "elements": [5, 7], "power": [0.01]}}
    results, computed = run(study, chunk_size=5)
    assert computed == 12 * 2 * 4
    assert results["sinr"].dims == ("label", "users", "elements", "power", "realization", "user")
    for users, elements in [(2, 5), (2, 7), (3, 5), (3, 7)]:
        scenario = rb.scenario("paper-sum-rate", antennas=3, users=users, elements=elements)
        channels = scenario.draw(12, seed=5, device=device)
        solution = rb.solve(channels, scenario.problem(power=0.01), "dft-ris")
        cell = results.sel(label="dft-ris", users=users, elements=elements, power=0.01)
        np.testing.assert_array_equal(cell["status"], solution.status.cpu())
        np.testing.assert_allclose(cell["objective"], solution.objective.cpu(), rtol=1e-6)
        np.testing.assert_allclose(cell["theta"][:, :elements], solution.theta.cpu())
        assert cell["theta"][:, elements:].isnull().all()
        assert cell["sinr"][:, users:].isnull().all()
        assert (cell["seconds"] > 0).all()
    assert results.attrs["torch"] == torch.__version__
    assert results.attrs["device"].startswith(device.type)


def test_positions_and_phase_bits_become_text_coordinates(study, run):
    study["sweep"] = {"ris_position": [[100, 50], [195, 5.5]], "phase_bits": [1, "none"]}
    results, _ = run(study | {"methods": ["dft-ris"], "designs": True})
    assert results["ris_position"].values.tolist() == ["(100, 50)", "(195, 5.5)"]
    assert (results["status"] == rb.Status.CONVERGED).all()
    assert abs(results["theta"].sel(phase_bits="1").imag).max() < 1e-12
    assert abs(results["theta"].sel(phase_bits="none").imag).max() > 0.5


def test_histories_hold_their_last_value(study, run):
    study["methods"] = [
        {"name": "fp", "label": str(steps), "options": {"max_iterations": steps}, "history": True}
        for steps in (3, 6)
    ] + ["no-ris"]
    results, _ = run(study)
    traces = results["history_objective"]
    assert results["iteration"].values.tolist() == [1, 2, 3, 4, 5, 6]
    assert (results["status"].sel(label="3") == rb.Status.ITERATION_LIMIT).all()
    np.testing.assert_allclose(traces[:2, ..., -1], results["objective"][:2], rtol=1e-3)
    np.testing.assert_allclose(traces[0, ..., :3], traces[1, ..., :3], rtol=1e-3)
    assert traces.sel(label="no-ris").isnull().all()


def test_certify_stores_the_upper_bound(study, run):
    study["scenario"] = {"name": "paper-sinr", "elements": 16, "antennas": 4}
    study["sweep"] = {"weight": [0.2]}
    results, _ = run(study | {"methods": [{"name": "orthogonal", "certify": True}]})
    assert (results["status"] == rb.Status.CONVERGED).all()
    assert (results["upper_bound"] >= results["objective"] * (1 - 1e-9)).all()


def test_own_methods_are_scored_by_evaluate(study, run, device, assert_same):
    def vandal(channels, problem):
        channels.bs_ris.zero_()
        return flat(channels, problem)

    own = {
        "vandal": vandal,
        "flat": flat,
        "too strong": lambda channels, problem: 2 * flat(channels, problem),
        "borrowed": lambda channels, problem: rb.solve(channels, problem, "dft-ris"),
    }
    with pytest.warns(UserWarning, match="'too strong' violates the constraint modulus"):
        results, _ = run(study, methods=own)
    scenario = rb.scenario("paper-sum-rate", elements=6, antennas=3)
    channels, problem = scenario.draw(12, seed=5, device=device), scenario.problem()
    expected = rb.evaluate(channels, problem, flat(channels, problem)).objective.cpu()
    np.testing.assert_allclose(results["objective"].sel(label="flat")[0], expected)
    assert_same(results.sel(label="vandal"), results.sel(label="flat"))
    assert_same(results.sel(label="borrowed"), results.sel(label="dft-ris"))
    assert (results["status"].sel(label="too strong") == rb.Status.NO_FEASIBLE_POINT).all()


def test_a_changed_own_method_is_refused_once_it_has_results(study, run):
    with pytest.raises(rb.InputError, match=r"methods\['mine'\].*must return theta"):
        run(study, methods={"mine": lambda channels, problem: None})
    assert run(study, methods={"mine": functools.partial(flat, phase=1.0)})[1] > 0
    assert run(study, methods={"mine": functools.partial(flat, phase=1.0)})[1] == 0
    with pytest.raises(rb.InputError, match=r"options.phase is 1.0 there and 2.0 here"):
        run(study, methods={"mine": functools.partial(flat, phase=2.0)})


@pytest.fixture
def file_study(tmp_path, rayleigh):
    """The preset for channel files, on a file in the plain convention with a NaN in one draw."""
    channels = rayleigh(count=8, users=3).to("cpu")
    channels.bs_ris[2, 0, 0] = torch.nan
    links = {"G": channels.bs_ris, "Hr": channels.ris_user.conj(), "Hd": channels.direct.conj()}
    arrays = {name: link.numpy(force=True) for name, link in links.items()}
    np.savez(tmp_path / "mine.npz", **{name: array.T for name, array in arrays.items()})
    study = preset_tables("channel-file") | {"methods": ["dft-ris"]}
    study["problem"]["noise"] = 1.0
    study["channels"] |= {"file": tmp_path / "mine.npz", "bs_ris": "G:MNB", "convention": "plain"}
    study["channels"] |= {"users": [0, 2], "realizations": "1:7"}
    return study, rb.Channels(channels.bs_ris, channels.ris_user[:, ::2], channels.direct[:, ::2])


def test_a_channel_file_with_mapping_and_selections(file_study, run):
    study, channels = file_study
    results, _ = run(study, chunk_size=4)
    expected = rb.solve(channels[1:7], rb.SumRate(1.0, 1.0), "dft-ris")
    np.testing.assert_allclose(results["objective"][0], expected.objective, rtol=1e-6)
    assert results["status"][0].values.tolist() == [0, rb.Status.INVALID_INPUT, 0, 0, 0, 0]
    with pytest.raises(rb.InputError, match="7 are asked for, but the channels hold 6"):
        run(study, realizations=7)


def test_a_channel_file_may_move_but_not_change(file_study, run, tmp_path):
    study, _ = file_study
    run(study)
    study["channels"]["file"] = moved = shutil.move(tmp_path / "mine.npz", tmp_path / "moved.npz")
    assert run(study)[1] == 0
    with pytest.raises(rb.InputError, match=r"different study: channels\.convention"):
        run(study | {"channels": study["channels"] | {"convention": "hermitian"}})
    with np.load(moved) as file:
        arrays = {name: 2 * array for name, array in file.items()}
    np.savez(moved, **arrays)
    with pytest.raises(rb.InputError, match=r"different study: channels\.sha256"):
        run(study)
    run(study, "touched", chunk_size=2, progress=lambda _: moved.touch())
    with pytest.raises(rb.InputError, match="changed while the study ran"):
        run(study, "new", chunk_size=2, progress=lambda _: np.savez(moved, more=1, **arrays))


def as_cascaded(channels):
    paths = channels.ris_user.conj()[..., None] * channels.bs_ris[:, None]
    return rb.Channels.from_cascaded(paths, channels.direct.conj())


@pytest.mark.parametrize("form", ["object", "cascaded object", "file", "cascaded files"])
def test_the_first_elements_antennas_and_users_are_swept(rayleigh, run, tmp_path, form):
    channels, noise = rayleigh(count=4, users=3).to("cpu"), [1.0, 2.0, 3.0]
    study = {"problem": {"objective": "sum-rate", "power": 1, "noise": 1}, "methods": ["dft-ris"]}
    study["sweep"] = {"elements": [5, 12], "antennas": [2], "users": [2]}
    if form == "file":
        rb.save_channels(tmp_path / "mine.npz", channels, noise=noise)
        study["channels"] = {"file": tmp_path / "mine.npz"}
        del study["problem"]["noise"]
    elif form == "cascaded files":
        for index, paths in enumerate(as_cascaded(channels).cascaded):
            rows = {
                f"d{k}": row for k, row in enumerate(channels.direct[index].conj().resolve_conj())
            }
            np.savez(tmp_path / f"draw_{8 + index}.npz", C=paths, **rows)
        study["channels"] = {"file": tmp_path / "draw_*.npz", "cascaded": "C:KNM"}
        study["channels"] |= {"direct": ["d0:M", "d1:M", "d2:M"], "convention": "plain"}
    else:
        study["channels"] = channels if form == "object" else as_cascaded(channels)
    results, _ = run(study, methods={"flat": flat}, chunk_size=3)
    problem = rb.SumRate(1, noise[:2] if form == "file" else 1)
    for n in (5, 12):
        links = channels.bs_ris[:, :n, :2], channels.ris_user[:, :2, :n], channels.direct[:, :2, :2]
        part = rb.Channels(*links)
        expected = [rb.solve(part, problem, "dft-ris"), rb.evaluate(part, problem, torch.ones(n))]
        found = results["objective"].sel(elements=n).squeeze()
        np.testing.assert_allclose(found, [each.objective for each in expected], rtol=1e-6)
    with pytest.raises(rb.InputError, match="only 12 elements"):
        run(study | {"sweep": {"elements": [13]}}, "other")


def test_channels_in_memory_are_known_by_their_content(rayleigh, run):
    study = {"problem": {"objective": "sum-rate", "power": 1, "noise": 1}, "methods": ["no-ris"]}
    assert [run(study, channels=rayleigh())[1] for _ in range(2)] == [6, 0]
    with pytest.raises(rb.InputError, match=r"different study: channels\.sha256"):
        run(study, channels=rayleigh(seed=1))
    with pytest.raises(rb.InputError, match=r"admm cannot honour cascaded"):
        run(study | {"methods": ["admm"]}, "other", channels=as_cascaded(rayleigh()))
    with pytest.raises(rb.InputError, match="channels=channels"):
        run(rayleigh())


def test_conditions_on_the_surface_pass_no_ris_by(study, run):
    study |= {"sweep": {"phase_bits": [1, "none"]}, "methods": ["no-ris", "dft-ris"]}
    results, _ = run(study | {"problem": {"amplitude": "practical"}})
    assert (results["status"] == rb.Status.CONVERGED).all()
    np.testing.assert_array_equal(*results["objective"].sel(label="no-ris"))


@pytest.mark.parametrize(
    ("problem", "key", "written", "value", "unit"),
    [
        ({"objective": "min-power"}, "min_sinr", "10 dB", 10, None),
        ({"objective": "max-min-sinr"}, "weights", [1, 2], "(1, 2)", None),
        ({"objective": "energy-efficiency"}, "static_power", "10 dBm", 0.01, "W"),
        ({"objective": "energy-efficiency", "static_power": 1}, "element_power", "1 mW", 1e-3, "W"),
        ({"objective": "capacity"}, "amplitude", {"minimum": 0.5}, "minimum = 0.5", None),
    ],
)
def test_every_objective_is_swept(study, run, problem, key, written, value, unit):
    study |= {"problem": problem, "sweep": {key: [written]}, "methods": ["dft-ris"]}
    results, _ = run(study)
    assert (results[key].item(), results[key].attrs.get("units")) == (pytest.approx(value), unit)
    model = rb.scenario("paper-sum-rate", elements=6, antennas=3)
    expected = rb.solve(
        model.draw(12, seed=5), model.problem(**problem, **{key: written}), "dft-ris"
    )
    np.testing.assert_allclose(results["objective"].squeeze(), expected.objective, rtol=1e-6)


def test_units_are_shown_and_warned_of(study, run, caplog, recwarn):
    study |= {"realizations": 1, "methods": ["no-ris"]}
    for index, powers in enumerate([["10 W", "20 W"], [0.1, 1, 10], ["10 dBm", "20 dBm"]]):
        run(study | {"sweep": {"power": powers}}, f"{index}")
    assert "Sweep of power: 0.01, 0.1 W (10, 20 dBm)" in caplog.text
    assert not recwarn.list
    run(study | {"sweep": {"power": [10, 20, 30]}})
    run(study | {"sweep": {"power": [1000, 2000]}}, "high")
    messages = [str(warning.message) for warning in recwarn]
    assert 'write "30 dBm"' in messages[0]
    assert sum("for milliwatts write" in message for message in messages) == 1


def test_progress_true_shows_a_bar(study, run, capsys):
    run(study, progress=True)
    assert "48/48" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["study", "working"])
def test_files_that_links_name_are_found(rayleigh, run, tmp_path, monkeypatch, place):
    channels = rayleigh().to("cpu")
    for folder in ("study", "working"):
        (tmp_path / folder).mkdir()
    np.save(tmp_path / place / "F.npy", channels.bs_ris)
    np.save(tmp_path / place / "G.npy", channels.ris_user)
    (tmp_path / "study" / "study.toml").write_text(
        'channels = { bs_ris = "F.npy:BNM", ris_user = "G.npy:BKN", convention = "hermitian" }\n'
        'problem = { objective = "sum-rate", power = 1, noise = 1 }\nmethods = ["dft-ris"]'
    )
    monkeypatch.chdir(tmp_path / "working")
    assert run(tmp_path / "study" / "study.toml")[1] == 6
