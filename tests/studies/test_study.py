"""Study files: what they resolve to, and what is said about mistakes."""

import codecs
import re

import pytest

import risbc_torch as rb
from risbc_torch.studies.api import load_study
from risbc_torch.studies.definition.settings import difference, settings
from risbc_torch.studies.presets import preset_names, preset_tables

TEXT = """description = "Größe λ"
realizations = 1e3
scenario = "paper-sum-rate"
methods = ["no-ris"]
[sweep]
power = ["−10 dBm", 0.5]
"""


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_files_saved_on_windows(tmp_path, mark, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes(mark + TEXT.replace("\n", "\r\n").encode(encoding))
    study = load_study(path)
    assert (study.description, study.realizations) == ("Größe λ", 1000)
    assert study.axes[0]["values"] == pytest.approx([1e-4, 0.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('seed = 1\ndescription = "Größe"'.encode("cp1252"), "Line 2 .* UTF-8"),
        (b"[problem]\npower = 0 dBm\n", "line 2.* in quotes"),
        (b'[channels]\nfile = "C:\\Users\\x.mat"\n', "single quotes"),
        ("scenario = “paper-sinr”\n".encode(), "straight quotes"),
        (b"```toml\nseed = 1\n```", "Remove the lines of backticks"),
        (b"#" * (2**20 + 1), "larger than 1 MiB"),
        (b"", "study.toml: methods"),
        (b"a." * 400_000 + b"a = 1", "limit of 32 levels"),
        (b"[" + b'"a b".' * 3000 + b"a]", "limit of 32 levels"),
        (b"a = " + b"[" * 3000 + b"]" * 3000, "limit of 32 levels"),
        (b"format = " + b"{a = " * 40 + b"1" + b"}" * 40, "limit of 32 levels"),
    ],
    ids=[
        "code page",
        "unit",
        "backslash",
        "quotes",
        "fence",
        "large",
        "empty",
        "dots",
        "header",
        "lists",
        "tables",
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "study.toml").write_bytes(content)
    with pytest.raises(rb.InputError, match=message):
        load_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("change", "key", "advice"),
    [
        ({"realisations": 3}, "realisations", "mean 'realizations'"),
        ({"realizations": 0}, "realizations", "greater than or equal to 1"),
        ({"realizations": True}, "realizations", "integer"),
        ({"format": 2}, "format", "Upgrade"),
        ({"scenario": "paper-sumrate"}, "scenario", "mean 'paper-sum-rate'"),
        ({"scenario": {"name": "paper-sinr", "element": 3}}, "scenario.element", "mean 'elements'"),
        ({"scenario": {"name": "paper-sinr", "seed": 3}}, "scenario.seed", "above the first table"),
        ({"channels": {"file": "x.npz"}}, "", "exactly one source"),
        ({"problem": {"noice": 1}}, "problem.noice", "mean 'noise'"),
        ({"problem": {"objective": "sumrate"}}, "problem", "mean 'sum-rate'"),
        ({"problem": {"noise": -80}}, "problem", "'-80dBm'"),
        ({"sweep": {"powr": [1]}}, "sweep.powr", "mean 'power'"),
        ({"sweep": {"power": 1}}, "sweep.power", "list"),
        ({"sweep": {"power": []}}, "sweep.power", "empty"),
        ({"sweep": {"power": ["1 W", "30 dBm"]}}, "sweep.power", "twice"),
        ({"sweep": {"weight": [0.5, 2]}}, "sweep.weight = 2", "from 0 to 1"),
        ({"sweep": {"elements": [4, 0]}}, "sweep.elements = 0", "at least 1"),
        ({"sweep": {"users": [2, 3], "weight": [0.5]}}, "sweep.users = 3", "one per user"),
        ({"sweep": {"power": range(1, 200), "noise": range(1, 200)}}, "", "limit of 10000"),
        ({"methods": ["no-ris", "dft_ris"]}, "methods[2].name", "mean 'dft-ris'"),
        ({"methods": [{"nam": "fp"}]}, "methods[1].nam", "mean 'name'"),
        ({"methods": {"name": "fp"}}, "methods", "double brackets"),
        ({"methods": [{"name": "fp", "tolerance": 1}]}, "methods[1].tolerance", "options = {"),
        (
            {"methods": [{"name": "fp", "options": {"max_iteration": 3}}]},
            "methods[1].options",
            "mean 'max_iterations'",
        ),
        ({"methods": [{"name": "no-ris", "history": True}]}, "methods[1]", "cannot honour history"),
        ({"methods": ["no-ris", "no-ris"]}, "methods[2].label", "its own label"),
        ({"methods": [{"name": "fp", "label": "a\x1b[2J"}]}, "methods[1].label", "printable"),
        ({"methods": [{"name": "joint", "phase_bits": 2}]}, "methods[1].phase_bits", "problem = {"),
        ({"methods": [{"name": "fp", "options": {"phase_bits": 2}}]}, "options", "problem = {"),
        ({"phase_bits": 2}, "phase_bits", "Move it to [problem]"),
        ({"engine": "numba"}, "engine", "compiled"),
        ({"engine": "compiled", "methods": ["fp"]}, "engine", "no method of this study"),
        ({"methods": [{"name": "fp", "engine": "compiled"}]}, "methods[1]", "does not cover"),
        ({"csi_error": -10}, "csi_error", "dB"),
        ({"problem": {"csi_error": 0.1}}, "problem.csi_error", "above the first table"),
        ({"estimates": {"file": "x.npz"}}, "estimates", "csi_error"),
        ({"sweep": {"power": {"from": 1, "to": 2}}}, "sweep.power", "one of step"),
        ({"sweep": {"power": {"start": 1, "to": 2, "step": 1}}}, "sweep.power", "from, to"),
        ({"sweep": {"power": {"from": 2, "to": 1, "step": 1}}}, "sweep.power", "its sign"),
        ({"sweep": {"power": {"from": 1, "to": 2, "step": 1e-300}}}, "", "limit of 10000"),
        ({"sweep": {"power": {"from": 0, "to": 2, "factor": 2}}}, "sweep.power", "positive"),
        ({"sweep": {"power": {"from": 1, "to": "9 dBm", "step": 1}}}, "", "same unit"),
        ({"sweep": {"power": {"from": "1 W", "to": "9 W", "step": "3 dB"}}}, "", "in decibels"),
        ({"sweep": {"power": {"from": "1,5", "to": 3, "step": 1}}}, "", "must be a number"),
        ({"sweep": {"elements": {"from": 4, "to": 5, "count": 3}}}, "4.5", "whole number"),
        ({"sweep": {"user_positions.x": [1]}}, "sweep.user_positions_x", "in [scenario]"),
        ({"sweep": {"ris_position": {"w": [1]}}}, "sweep.ris_position_w", "Unknown parameter"),
        ({"sweep": {"ris_position_x": ["far"]}}, "sweep.ris_position_x", "metres"),
        ({"methods": ["os.system"]}, "methods[1].name", "Unknown method"),
    ],
)
def test_mistakes_are_named_before_any_work(study, tmp_path, change, key, advice):
    with pytest.raises(rb.InputError, match=f"{re.escape(key)}.*{re.escape(advice)}"):
        rb.run_study(study | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_whole_numbers_may_stand_in_quotes(study):
    assert load_study(study | {"format": "1", "realizations": "1e3"}).realizations == 1000


def test_tables_that_contain_themselves_are_refused(study):
    study["problem"] = study
    with pytest.raises(rb.InputError, match="limit of 32 levels"):
        load_study(study)


@pytest.mark.parametrize(
    ("name", "given", "values", "unit"),
    [
        ("power", {"from": "-10 dBm", "to": "15dBm", "step": "10 dB"}, [1e-4, 1e-3, 1e-2], "W"),
        ("power", {"from": "1 mW", "to": "100 mW", "factor": 10}, [1e-3, 1e-2, 1e-1], "W"),
        ("weight", {"from": 0.3, "to": 0, "step": -0.1}, [0.3, 0.2, 0.1, 0], ""),
        ("weight", {"from": 0, "to": 1, "count": 5}, [0, 0.25, 0.5, 0.75, 1], ""),
        ("elements", [{"from": 4, "to": 40, "factor": 2}, 50], [4, 8, 16, 32, 50], ""),
        ("csi_error", [0, "-10 dB"], [0, 0.1], ""),
        ("ris_position.x", {"from": 10, "to": 30, "step": 10}, [10, 20, 30], "m"),
    ],
)
def test_ranges(study, name, given, values, unit):
    (axis,) = load_study(study | {"sweep": {name: given}}).axes
    assert (axis["values"], axis["unit"]) == (pytest.approx(values, rel=1e-15, abs=0), unit)
    assert axis["decibels"] == ("dBm" in str(given))


def test_one_coordinate_moves_a_point_or_a_group(study):
    study["sweep"] = {"ris_position": {"x": [60], "z": [5]}, "user_line_x": [100]}
    scenario = load_study(study).entries[0].cells[0].source.scenario
    assert scenario.ris_position == (60, 50, 5)
    assert scenario.user_line == ((90, 0), (110, 0))


def test_none_lifts_a_condition_of_the_scenario(study):
    study |= {"scenario": "abeywickrama", "sweep": {"amplitude": ["none", {"minimum": 0.5}]}}
    ideal, lossy = load_study(study).entries[0].cells
    assert ideal.problem.amplitude is None
    assert lossy.problem.amplitude == rb.PracticalAmplitude(minimum=0.5)


def test_a_method_wins_over_the_sweep_and_the_sweep_over_the_tables(study):
    study["problem"] = {"objective": "weighted-sinr", "weights": [1, 1], "phase_bits": 2}
    study["sweep"] = {"weight": [0.25], "max_iterations": [7, 9]}
    study["methods"] = [
        {"name": "dft-ris"},
        {
            "name": "fp",
            "options": {"max_iterations": 3, "time_budget": "none"},
            "problem": {"objective": "sum-rate", "phase_bits": "none"},
        },
    ]
    shared, own = (entry.cells[1] for entry in load_study(study).entries)
    assert isinstance(shared.problem, rb.WeightedSinr)
    assert (shared.problem.weights, shared.problem.phase_bits) == ((0.25, 0.75), 2)
    assert shared.method == rb.DftRis(max_iterations=9)
    assert isinstance(own.problem, rb.SumRate)
    assert (own.problem.weights, own.problem.phase_bits) == ((0.25, 0.75), None)
    assert own.method == rb.Fp(max_iterations=3)


@pytest.mark.parametrize("name", sorted(set(preset_names()) - {"channel-file"}))
def test_presets_resolve(name):
    study = load_study(preset_tables(name))
    assert study.description
    assert all(entry.cells for entry in study.entries)


def test_a_new_default_is_no_difference_but_a_changed_one_is():
    stored = settings({"a": 1}, [])
    assert difference(stored, settings({"a": 1, "b": 2}, [])) is None
    assert difference(stored, settings({"a": 1, "b": 2}, ["b"])) == "b is not set there and 2 here"
    assert difference(stored, settings({"a": 3}, [])) == "a is 1 there and 3 here"


def test_a_study_that_would_take_years_is_refused(study, run, tmp_path):
    study |= {"realizations": 10**10, "sweep": {"elements": list(range(1, 6))}}
    assert run(study, shard=f"1/{10**9 - 1}")[1] == 10 * 2 * 5
    with pytest.raises(rb.InputError, match=r"150,000,000,000 designs.*limit of 100,000,000,000"):
        run(study, "more", methods={"mine": lambda channels, problem: None})
    assert not (tmp_path / "more").exists()
