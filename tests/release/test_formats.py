"""The files of a release open whole, its folders resume, and its formats are still written."""

import copy
import functools
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import risbc_torch as rb
from tests.release import record

FOLDER = Path(__file__).parent
every_study = pytest.mark.parametrize(
    ("release", "name"),
    [(path.parents[1].name, path.parent.name) for path in sorted(FOLDER.glob("*/*/manifest.json"))],
    indirect=["release"],
)
first_release = pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
second_release = pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
every_ending = pytest.mark.parametrize("ending", ["npz", "mat"])


def resume(name, study=None, **keywords):
    sizes = []
    keywords = {"methods": record.OWN_METHODS.get(name), "progress": sizes.append} | keywords
    return rb.run_study(study or record.STUDIES[name], name, **keywords), sum(sizes)


def assert_holds_the_recorded(results, name):
    with np.load("results.npz") as recorded:
        stored = {key.partition("-")[2]: recorded[key] for key in recorded if key.startswith(name)}
    assert stored.keys() >= {"objective", "sinr", "status", "iterations", "seconds"}
    for key, values in stored.items():
        np.testing.assert_array_equal(results[key].values[*map(slice, values.shape)], values, key)


@every_study
def test_a_result_folder_opens_and_resumes(release, name):
    assert_holds_the_recorded(rb.load_results(name), name)
    assert "Wrote" in record.risbc("report", name, "--no-figures")
    before, computed = resume(name)
    assert computed == 0
    results, computed = resume(name, realizations=before.sizes["realization"] + 1)
    assert computed == before["status"].isel(realization=0).size
    assert (results["status"] >= 0).all()
    assert_holds_the_recorded(results, name)
    assert_holds_the_recorded(rb.load_results(name), name)


@pytest.mark.parametrize("manifest", [True, False])
def test_points_are_added_to_a_result_folder(release, manifest):
    if not manifest:
        (release / "sweep" / "manifest.json").unlink()
    study = copy.deepcopy(record.STUDIES["sweep"])
    study["sweep"]["power"] = ["-10 dBm", "10 dBm", "5 dBm", "0 dBm"]
    assert resume("sweep", study)[1] == 3 * 2 * 2
    results = rb.load_results("sweep")
    assert (results["status"] >= 0).all()
    assert_holds_the_recorded(results.isel(power=[3, 1]), "sweep")
    assert (results["objective"].sortby("power").diff("power") > 0).all()


@pytest.mark.parametrize(
    ("table", "change"),
    [
        (None, {"csi_error": 0.1}),
        ("scenario", {"user_center": [150, 0], "user_radius": 5}),
        ("problem", {"amplitude": "practical"}),
    ],
)
def test_a_newer_setting_makes_another_study(release, table, change):
    study = copy.deepcopy(record.STUDIES["methods"]) | {"methods": ["dft-ris"]}
    (study if table is None else study.setdefault(table, {})).update(change)
    with pytest.raises(rb.InputError, match=r"different study: \S+ is .* there"):
        resume("methods", study)


def test_a_newer_option_makes_another_method(release):
    study = record.STUDIES["methods"] | {"methods": [{"name": "admm", "options": {}}]}
    study["methods"][0]["options"]["x_step"] = "exact"
    with pytest.raises(rb.InputError, match=r"different method.*x_step is (not set|fast) there"):
        resume("methods", study)


def test_a_newer_setting_at_its_default_is_the_same_study(release):
    study = record.STUDIES["methods"] | {"csi_error": 0, "engine": "torch"}
    assert resume("methods", study | {"problem": {"amplitude": "none"}})[1] == 0


@first_release
@pytest.mark.parametrize("options", [{}, {"zero_forcing": True}])
def test_no_ris_goes_on_with_the_precoders_that_it_began_with(release, options, caplog):
    method = {"name": "no-ris", "problem": {"noise": 10}, "options": options}
    study = record.STUDIES["methods"] | {"methods": [method]}
    for count in (2, 3):
        results, computed = resume("methods", study, realizations=count)
        assert computed == 1
    model = rb.scenario("paper-sinr", elements=12, antennas=2)
    request = model.draw(3, seed=7), model.problem(noise=10, weights=(0.3, 0.7))
    forced, best = (rb.solve(*request, rb.NoRis(zero_forcing=flag)) for flag in (True, False))
    np.testing.assert_allclose(results["objective"].squeeze(), forced.objective, rtol=1e-10)
    assert (best.objective > 1.01 * forced.objective).all()
    assert ("goes on with zero forcing" in caplog.text) == (not options)
    assert "Results of release 0.1.0 are continued" in caplog.text


@first_release
def test_a_callable_is_known_as_far_as_it_was_recorded(release, caplog):
    with pytest.raises(rb.InputError, match=r"slope is 0\.5 there and 0\.6 here"):
        resume("sweep", methods={"mine": functools.partial(record.ramp, slope=0.6)})
    assert resume("sweep")[1] == 0
    assert "recorded only its source text" in caplog.text


@second_release
def test_fingerprints_do_not_depend_on_where_the_librarys_code_is(release, monkeypatch):
    for function in (rb.load_channels, rb.solve, rb.plot_cdf, rb.Channels.effective):
        monkeypatch.setattr(function, "__module__", "risbc_torch.model.errors")
    for kind in (rb.Joint, rb.SumRate, rb.Channels):
        monkeypatch.setattr(kind, "__module__", "risbc_torch.model.errors")
    assert resume("library")[1] == 0
    monkeypatch.setattr(record, "BRIEF", rb.Joint(starts=2))
    with pytest.raises(rb.InputError, match="its 'BRIEF' has changed"):
        resume("library")


@second_release
@pytest.mark.filterwarnings("ignore:sweep.elements is ambiguous")
def test_a_method_that_was_given_no_swept_keys_goes_on_without_them(release, caplog):
    methods = {"tuned": record.tuned}
    results, _ = resume("library", methods=methods, realizations=3)
    assert "'tuned' goes on without the swept keys" in caplog.text
    model = rb.scenario("paper-sum-rate", **record.SMALL)
    channels = model.draw(3, seed=7)
    expected = rb.evaluate(channels, model.problem(), record.tuned(channels, None)).objective
    computed = results["objective"].sel(label="tuned", elements=5).squeeze()
    np.testing.assert_allclose(computed, expected, rtol=1e-6)
    caplog.clear()
    results, _ = resume("library", methods=methods, realizations=3, redo="tuned")
    assert "'tuned' gets the swept max_iterations." in caplog.text
    expected = rb.evaluate(channels, model.problem(), record.tuned(channels, None, 50)).objective
    computed = results["objective"].sel(label="tuned", elements=5).squeeze()
    np.testing.assert_allclose(computed, expected, rtol=1e-6)


def arrays(path):
    if path.endswith(".mat"):
        return {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
    with np.load(path) as file:
        return dict(file)


def assert_contains(new, old, place=""):
    """Every key of `old` is in `new`, with a value of the same type."""
    assert type(new) is type(old), place
    if isinstance(old, dict):
        for key in old:
            assert_contains(new[key], old[key], f"{place}.{key}")
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_contains(*pair, place)


def assert_same_layout(new, old):
    for name, values in old.items():
        assert new[name].dtype.kind == values.dtype.kind, name
        # A trace has as many columns as there were iterations.
        axes = slice(1 if name.startswith("history_") else None)
        assert new[name].shape[axes] == values.shape[axes], name
    for name in ("format", "format_version", "convention"):
        assert new[name] == old[name]


@every_ending
def test_channel_files(release, ending):
    old = arrays(f"channels.{ending}")
    channels = rb.load_channels(f"channels.{ending}")
    for link in ("bs_ris", "ris_user", "direct"):
        np.testing.assert_array_equal(getattr(channels, link), old[link])
    sizes = ["--realizations", "3", "--elements", "12", "--antennas", "2"]
    record.risbc("draw", "--scenario", "paper-sinr", *sizes, "--out", f"new.{ending}")
    assert_same_layout(arrays(f"new.{ending}"), old)


@every_ending
def test_solution_files_and_the_summary(release, ending):
    old = arrays(f"solution.{ending}")
    problem = rb.WeightedSinr(old["power"].item(), old["noise"].ravel())
    scored = rb.evaluate(rb.load_channels("channels.npz"), problem, old["theta"], old["precoders"])
    # At 130 dB, rounding in the cancelled interference reaches 1e-16 · 10^6.5 of the SINR.
    np.testing.assert_allclose(scored.objective, old["objective"].ravel(), rtol=1e-8)
    start = ["--warm-start", f"solution.{ending}"]
    summary = json.loads(record.risbc(*record.SOLVE, f"new.{ending}", *start))
    new = arrays(f"new.{ending}")
    assert_same_layout(new, old)
    for name in ("options", "problem"):
        assert json.loads(new[name].item()).items() >= json.loads(old[name].item()).items()
    assert new["status_names"] == old["status_names"]
    assert_contains(summary, json.loads((release / "summary.json").read_text(encoding="utf-8")))
    assert summary["format_version"] == 1
