"""The library's objects, a user's channel model and a user's method, as equals of the tables."""

import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import risbc_torch as rb
from risbc_torch.cli.main import main

PLAIN = {"realizations": 4, "seed": 3, "problem": rb.SumRate(1, 1), "methods": ["dft-ris"]}


def fading(rng, elements=4, gain=1.0):
    shapes = [(elements, 3), (2, elements), (2, 3)]
    return rb.Channels(*(gain * rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in shapes))


def ramp(channels, problem, slope=1.0):
    return (1j * slope * torch.arange(channels.sizes.elements, dtype=torch.float64)).exp()


def test_objects_are_the_same_study_as_their_tables(run):
    sweep = {"elements": [10, 20], "power": [0.1, 0.2], "user_center": [[20, 0, -20]]}
    shared = {"realizations": 2, "sweep": sweep}
    tables = {
        "scenario": {"name": "jiang", "antennas": 3},
        "problem": {"phase_bits": 2, "unit_modulus": False, "noise": "-80 dBm"},
        "methods": [
            {"name": "random-ris", "options": {"seed": 4}},
            {"name": "dft-ris", "label": "DFT", "designs": True},
            {"name": "no-ris", "label": "direct", "options": {"zero_forcing": True}},
        ],
    }
    expected, _ = run(shared | tables)
    objects = {
        "scenario": rb.scenario("jiang", antennas=3),
        "problem": rb.SumRate(1, "-80 dBm", phase_bits=2),
        "methods": [rb.RandomRis(seed=4), {"name": rb.DftRis(), "label": "DFT", "designs": True}],
    }
    results, computed = run(shared | objects, methods={"direct": rb.NoRis(zero_forcing=True)})
    assert computed == 0
    assert results.identical(expected)


@pytest.mark.filterwarnings("error")
def test_a_problem_object_takes_nothing_from_the_scenario(run):
    model, problem = (
        rb.scenario("wu-zhang", elements=4, min_sinr="60 dB"),
        rb.SumRate("30 W", "-80 dBm"),
    )
    methods = {"mine": ramp, "DFT": rb.DftRis()}
    results, _ = run({"realizations": 3}, scenario=model, problem=problem, methods=methods)
    assert results["label"].values.tolist() == ["mine", "DFT"]
    assert results["solved"].all()
    expected = rb.solve(model.draw(3), problem, "dft-ris").objective
    np.testing.assert_allclose(results["objective"].sel(label="DFT"), expected)


def test_a_models_draws_depend_only_on_the_seed_and_the_index(run, assert_same):
    study = PLAIN | {"sweep": {"elements": [4, 6], "gain": [0.5, 2]}}
    run(study, channels=fading, realizations=1)
    run(study, channels=fading, shard="2/2", chunk_size=1)
    results, computed = run(study, channels=fading)
    assert computed == 4
    assert_same(results, run(study, "at once", channels=fading)[0])
    for index in range(4):
        rng = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(index,)))
        expected = rb.solve(fading(rng, 6, 2), PLAIN["problem"], "dft-ris").objective
        stored = results["objective"].sel(elements=6, gain=2, realization=index)
        np.testing.assert_allclose(stored, expected)
    with pytest.raises(rb.InputError, match="different study: seed"):
        run(study | {"seed": 4}, channels=fading)


def test_a_changed_model_is_another_study(run):
    def scaled(gain):
        return lambda rng, **settings: fading(rng, gain=gain, **settings)

    study = PLAIN | {"sweep": {"elements": [2, 3]}, "designs": True}
    results, _ = run(study, channels=scaled(1))
    assert results["theta"].notnull().sum("element").values[0, :, 0].tolist() == [2, 3]
    assert run(study, channels=scaled(1))[1] == 0
    with pytest.raises(rb.InputError, match=r"channel model is another.*its 'gain' has changed"):
        run(study, channels=scaled(2))


def test_functions_that_fill_a_cache_are_still_the_same_study(run, assert_same):
    gains, calls = {}, []

    def model(rng, elements=4):
        return fading(rng, elements, gains.setdefault(elements, elements**-0.5))

    def received(link):
        calls.append(None)
        return link.received.sum((-2, -1))

    def resume(sizes, folder="out"):
        problem = rb.CustomProblem(received, power=1, noise=1)
        return run(PLAIN | {"sweep": {"elements": sizes}}, folder, channels=model, problem=problem)

    assert [resume(sizes)[1] for sizes in ([2], [2], [2, 3])] == [4, 0, 4]
    # As in a new process.
    gains.clear()
    calls.clear()
    results, computed = resume([2, 3, 4])
    assert computed == 4
    assert_same(results, resume([2, 3, 4], "at once")[0])
    gains[2] = 5
    with pytest.raises(rb.InputError, match="different study"):
        resume([2])


@pytest.mark.parametrize("part", ["study", "method"])
def test_an_edit_during_a_run_is_not_taken_for_a_cache(run, tmp_path, monkeypatch, part):
    helper = tmp_path / f"edited_{part}.py"
    helper.write_text("GAIN = 1")
    monkeypatch.syspath_prepend(tmp_path)

    def model(rng):
        import edited_study

        return fading(rng, gain=edited_study.GAIN)

    def mine(channels, problem):
        import edited_method

        return ramp(channels, problem, edited_method.GAIN)

    parts = {"channels": model} if part == "study" else {"channels": fading, "methods": {"m": mine}}
    run(PLAIN, progress=lambda _: helper.write_text("GAIN = 2"), **parts)
    with pytest.raises(rb.InputError, match=f"different {part}.*import edited_{part}"):
        run(PLAIN, realizations=5, **parts)


def test_a_model_may_be_cascaded_and_fill_the_same_array(run):
    buffer = np.zeros((2, 4, 3), complex)

    def model(rng):
        buffer[:] = rng.normal(size=buffer.shape)
        return rb.Channels.from_cascaded(buffer)

    assert len(np.unique(run(PLAIN, channels=model)[0]["objective"])) == 4


def test_a_methods_parameters_are_swept_unless_they_are_bound(study, run):
    class Network(torch.nn.Module):
        def forward(self, channels, problem, *, slope):
            return ramp(channels, problem, slope)

    methods = {"mine": ramp, "network": Network(), "bound": functools.partial(ramp, slope=2)}
    run(study | {"sweep": {"slope": [2]}}, methods=methods)
    results, computed = run(study | {"sweep": {"slope": [0.5, 2]}}, methods=methods)
    assert computed == 5 * 12
    model = rb.scenario("paper-sum-rate", elements=6, antennas=3)
    channels = model.draw(12, seed=5)
    for label, slopes in {"mine": (0.5, 2), "network": (0.5, 2), "bound": (2, 2)}.items():
        scored = [rb.evaluate(channels, model.problem(), ramp(channels, None, s)) for s in slopes]
        expected = [each.objective for each in scored]
        np.testing.assert_allclose(results["objective"].sel(label=label), expected)


def test_a_method_keeps_its_default_for_a_key_of_the_library(study, run):
    """As it did in releases 0.1.0 and 0.2.0, whose programs must still run."""

    def mine(channels, problem, power=1.0, elements=2):
        return ramp(channels, problem, power * elements)

    study |= {"sweep": {"power": [0.1, 0.2], "elements": [3]}, "methods": []}
    methods = {"mine": mine, "same": functools.partial(ramp, slope=2.0)}
    with pytest.warns(UserWarning, match="is ambiguous.*'mine' keeps its default") as caught:
        results, _ = run(study, methods=methods)
    assert [str(each.message).split()[0] for each in caught] == ["sweep.power", "sweep.elements"]
    np.testing.assert_array_equal(*results["objective"])


def test_an_option_of_several_methods_goes_to_each(study, run):
    def mine(channels, problem, seed=0):
        return ramp(channels, problem, seed)

    study |= {"sweep": {"seed": [1, 2]}, "methods": ["random-ris"]}
    assert (run(study, methods={"mine": mine})[0]["objective"].diff("seed") != 0).all()


@pytest.mark.parametrize("form", [dict, SimpleNamespace, lambda **parts: tuple(parts.values())])
def test_iterations_and_history_are_stored_and_drawn(study, run, tmp_path, form):
    def mine(channels, problem):
        steps = [ramp(channels, problem, slope) for slope in range(len(channels))]
        trace = torch.stack([rb.evaluate(channels, problem, each).objective for each in steps], 1)
        counts = 1 + torch.arange(len(channels))
        return form(theta=steps[-1], precoders=None, iterations=counts, history=trace)

    study |= {"realizations": 5, "sweep": {}, "methods": []}
    run(study, methods={"mine": mine}, chunk_size=3)
    results, computed = run(study, methods={"mine": mine})
    assert (computed, results["iterations"].values.tolist()) == (0, [[1, 2, 3, 1, 2]])
    np.testing.assert_allclose(results["history_objective"].sel(iteration=3), results["objective"])
    assert all("+history" in path.name for path in tmp_path.glob("out/chunks/*/*"))
    line = rb.plot_convergence(results, confidence=None).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(float(results["objective"].mean()))


@pytest.mark.parametrize(("extra", "counts"), [({}, [1, 3]), ({"iterations": 2}, [2, 2])])
def test_every_draw_and_step_of_a_history_is_in_its_mean(run, extra, counts):
    def mine(channels, problem):
        history = np.array([[1, np.nan, np.nan], [3, 5, 7]])
        return {"theta": torch.ones(4), "history": history, **extra}

    results, _ = run(PLAIN, channels=fading, methods={"mine": mine}, realizations=2)
    assert results["iterations"].sel(label="mine").values.tolist() == counts
    assert rb.figure_table(rb.plot_convergence(results))["mine"].tolist() == [2, 3, 4]


def test_the_legend_tells_of_draws_that_have_no_history(run):
    def mine(channels, problem):
        return torch.ones(4), None, None, torch.ones(3, 2) if len(channels) == 3 else None

    results, _ = run(PLAIN, channels=fading, methods={"mine": mine}, chunk_size=3)
    assert rb.plot_convergence(results).axes[0].lines[0].get_label() == "mine (25% missing)"


@pytest.mark.parametrize(
    ("extra", "cure"),
    [
        ({"history": [torch.ones(4)] * 4}, "torch.stack"),
        ({"history": torch.ones(3, 4)}, r"shape \(B, T\)"),
        ({"history": {"../x": torch.ones(4, 2)}}, "letters, digits"),
        ({"iterations": 1.5}, "whole number"),
    ],
)
def test_a_design_outlives_a_wrong_history(run, extra, cure):
    methods = {"mine": lambda channels, _: {"theta": torch.ones(4), **extra}}
    with pytest.warns(UserWarning, match=f"'mine' returns as .* is not stored.*{cure}"):
        results, _ = run(PLAIN, channels=fading, methods=methods)
    assert results["solved"].all()
    assert "iteration" not in results.dims


@pytest.mark.parametrize("manifest", [True, False])
def test_redo_is_the_cure_for_a_changed_method(study, run, tmp_path, snapshot, manifest):
    first, second = ({"mine": functools.partial(ramp, slope=slope)} for slope in (1, 2))
    run(study, methods=first)
    if not manifest:
        (tmp_path / "out" / "manifest.json").unlink()
    before = snapshot(tmp_path / "out")
    with pytest.raises(rb.InputError, match=r"redo=\['mine'\]"):
        run(study, methods=second)
    with pytest.raises(rb.InputError, match="different study"):
        run(study | {"seed": 1}, methods=second, redo=["mine"])
    assert snapshot(tmp_path / "out") == before
    results, computed = run(study, methods=second, redo=["mine"])
    assert (computed, len(list(tmp_path.glob("out/set-aside/*/*.npz")))) == (24, 2)
    np.testing.assert_array_equal(results.objective, run(study, "new", methods=second)[0].objective)
    assert run(study, methods=second)[1] == 0


class Mine(rb.Joint):
    pass


@pytest.mark.parametrize(
    ("change", "keywords", "words"),
    [
        ({"methods": [rb.Joint]}, {}, r"Pass an object: Joint\("),
        ({}, {"methods": {"mine": rb.Joint}}, "Pass an object"),
        ({"problem": rb.SumRate}, {}, "Pass an object"),
        ({"methods": [Mine()]}, {}, "could not tell Mine"),
        ({"methods": [ramp]}, {}, "beside the study"),
        ({"methods": [{"name": "joint", "problem": rb.SumRate(1, 1)}]}, {}, "only what differs"),
        ({}, {"channels": rb.scenario("jiang")}, "Pass it as scenario"),
        ({}, {"channels": lambda rng: np.ones(3)}, "not a ndarray"),
        ({}, {"channels": lambda rng: rb.scenario("jiang").draw(2)}, "not 2 of them"),
        ({}, {"channels": lambda rng, size: fading(rng)}, "'size'. Give each other parameter"),
        ({}, {"channels": lambda rng: fading(np.random.default_rng())}, "from its argument rng"),
        ({"csi_error": 0.1}, {}, "csi_error needs a"),
        ({}, {"estimates": fading}, "not with a model"),
        ({"sweep": {"gian": [1]}}, {}, "Did you mean 'gain'"),
        ({"sweep": {"gain": [1j]}}, {}, "must be real numbers"),
        ({"sweep": {"power": [1]}}, {"channels": lambda rng, power: 0}, "ambiguous"),
        ({"sweep": {"gain": [1]}}, {"methods": {"m": lambda c, p, gain: 0}}, "ambiguous"),
        ({"sweep": {"gain": [1]}}, {"methods": {"m": lambda c, p, gain=1: 0}}, "ambiguous"),
        ({"sweep": {"power": [1]}}, {"methods": {"m": lambda c, p, power: 0}}, "ambiguous"),
        ({"sweep": {"status": [1]}}, {"methods": {"m": lambda c, p, status: 0}}, "another name"),
        ({"sweep": {"α": [1]}}, {"methods": {"m": lambda c, p, α: 0}}, "Latin letters"),
        ({}, {"redo": ["dft"]}, "Did you mean 'dft-ris'"),
        ({}, {"redo": True}, "redo lists the labels"),
        ({}, {"redo": "dft-ris", "shard": "1/2"}, "each shard would"),
    ],
)
def test_mistakes_are_refused_before_any_work(run, tmp_path, change, keywords, words):
    with pytest.raises(rb.InputError, match=words):
        run(PLAIN | change, **{"channels": fading} | keywords)
    assert not (tmp_path / "out").exists()


def test_no_table_or_export_overwrites_a_swept_key(run, tmp_path):
    def model(rng, **settings):
        return fading(rng)

    study = PLAIN | {"designs": True, "methods": ["dft-ris", "no-ris"]}
    run(study | {"sweep": {"threshold": [1, 2], "theta_max": [3]}}, channels=model)
    report = tmp_path / "out" / "report"
    report.mkdir()
    flags = [f"--export={report / name}" for name in ("all.csv", "all.mat")]
    flags += ["--no-figures", "--outage=5", "--rates=each"]
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path / "out"), *flags])
    names = {name for name in scipy.io.loadmat(report / "all.mat") if name[0] != "_"}
    for table in map(pd.read_csv, report.glob("*.csv")):
        assert set(table["threshold"]) == {1, 2}
        names |= set(table)
    for name in names - {"threshold", "theta_max"} | {"pool", "stream"}:
        with pytest.raises(rb.InputError, match="another name"):
            run(study | {"sweep": {name: [1]}}, "other", channels=model)


def test_a_model_must_keep_its_sizes(run):
    with pytest.raises(rb.InputError, match=r"realization \d has \(N, M, K\) = .* but its first"):
        run(PLAIN, channels=lambda rng: fading(rng, rng.integers(1, 99)))
