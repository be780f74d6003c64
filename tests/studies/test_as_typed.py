import math
import re

import pytest

import risbc_torch as rb
from risbc_torch.studies.api import load_study

HEAD = 'methods = ["dft-ris"]\n[scenario]\nname = "paper-sum-rate"\n'


@pytest.fixture
def load(tmp_path):
    def from_text(text):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return load_study(tmp_path / "study.toml")

    return from_text


def test_units_in_the_scenario(load):
    written = load(HEAD + 'ris_position = ["50 m", 10]\nbs_ris_factor_db = "6 dB"')
    assert written.settings == load(HEAD + "ris_position = [50, 10]\nbs_ris_factor_db = 6").settings


@pytest.mark.parametrize("table", ["[sweep]\n", ""])
@pytest.mark.parametrize(
    ("typed", "form", "values"),
    [
        ("10:10:40", "from = 10, to = 40, step = 10", [10, 20, 30, 40]),
        ("[10:10:30]", "from = 10, to = 30, step = 10", [10, 20, 30]),
        ("8:8:24  # N", "from = 8, to = 24, step = 8", [8, 16, 24]),
        ('"8:8:24"', "from = 8, to = 24, step = 8", [8, 16, 24]),
        ("30:-10:10", "from = 30, to = 10, step = -10", [30, 20, 10]),
        ("10:30:10", "from = 10, to = 30, step = 10", [10, 20, 30]),
        ("2:4", "from = 2, to = 4, step = 1", [2, 3, 4]),
    ],
)
def test_a_range_with_colons_is_answered_with_a_line_that_works(load, table, typed, form, values):
    line = f"elements = {{ {form} }}"
    with pytest.raises(rb.InputError, match=rf"\[sweep\].*{re.escape(line)}"):
        load(f"{HEAD}{table}elements = {typed}")
    assert load(f"{HEAD}[sweep]\n{line}").axes[0]["values"] == values


def test_the_range_of_a_coordinate_keeps_its_whole_key(load):
    with pytest.raises(rb.InputError, match=r"written ris_position\.x = \{ from = 10,"):
        load(HEAD + "[sweep]\nris_position.x = 10:10:40")


def test_a_scenario_is_not_sent_to_channels_for_its_realizations(load):
    with pytest.raises(rb.InputError, match=r"Move it above the first table\.$"):
        load(HEAD + "realizations = 5")


def test_colons_may_stand_in_a_label_and_a_description(study):
    study |= {"description": "1:2", "methods": [{"name": "dft-ris", "label": "1:4"}]}
    assert load_study(study).entries[0].label == "1:4"


@pytest.mark.parametrize(
    ("line", "cure"),
    [("user_radius = 50 m", 'quotes: "50 m"'), ("ris_position = [50 10]", "Put commas")],
)
def test_what_toml_cannot_read_gets_its_cure(load, line, cure):
    with pytest.raises(rb.InputError, match=cure):
        load(HEAD + line)


@pytest.mark.parametrize(
    ("name", "written", "plain"),
    [
        ("ris_position_x", ["50 m", "0.1 km"], [50, 100]),
        ("ris_position", [["50 m", 10], [60, "1 km"]], [[50, 10], [60, 1000]]),
        ("user_radius", {"from": "0 m", "to": "4 m", "step": "2 m"}, [0, 2, 4]),
        ("bs_ris_factor_db", {"from": "-3 dB", "to": "3 dB", "step": 3}, [-3, 0, 3]),
        ("phase_bits", [1, math.inf], [1, "inf"]),
    ],
)
def test_units_in_a_sweep(study, name, written, plain):
    study["scenario"]["user_center"] = [200, 0]
    first, second = (load_study(study | {"sweep": {name: each}}) for each in (written, plain))
    assert first.axes == second.axes
    assert not first.axes[0]["decibels"]
    for ours, theirs in zip(first.entries[0].cells, second.entries[0].cells, strict=True):
        assert (ours.source.scenario, ours.problem) == (theirs.source.scenario, theirs.problem)


def test_infinite_bits_are_the_limit_of_finer_grids():
    assert rb.SumRate(1, 1, phase_bits=math.inf) == rb.SumRate(1, 1, unit_modulus=True)
    lossy = {"amplitude": "practical"}
    assert rb.SumRate(1, 1, phase_bits="inf", **lossy) == rb.SumRate(1, 1, **lossy)


def test_a_folder_tells_infinite_bits_from_none_in_any_order(study, run):
    run(study | {"sweep": {"phase_bits": [math.inf, 1]}})
    assert run(study | {"sweep": {"phase_bits": [1, "inf"]}})[1] == 0
    infinite, none = ([{"name": "dft-ris", "problem": {"phase_bits": b}}] for b in ("inf", "none"))
    run(study | {"methods": none}, "own")
    with pytest.raises(rb.InputError, match="unit_modulus"):
        run(study | {"methods": infinite}, "own")


@pytest.mark.parametrize("key", ["realizations", "convention", "certify"])
def test_a_key_that_cannot_be_swept_is_sent_home(study, key):
    with pytest.raises(rb.InputError, match=f"sweep.{key}: .*{re.escape(HOMES[key][1])}"):
        load_study(study | {"sweep": {key: [1, 2]}})


HOMES = {
    "realizations": ("", "above the first table"),
    "static_power": ("problem", "to [problem]"),
    "ris_correlation": ("scenario", "to [scenario]"),
    "convention": ("channels", "to [channels]"),
    "ris_position_x": ("sweep", "to [sweep]"),
    "starts": ("options", "options = {"),
    "certify": ("methods[1]", "under [[methods]]"),
}
TABLES = ["", "scenario", "problem", "methods[1]", "methods[1].problem", "methods[1].options"]


@pytest.mark.parametrize(
    ("key", "place"),
    [
        (key, place)
        for key, (home, _) in HOMES.items()
        for place in TABLES
        if home not in (place, place.rpartition(".")[2])
    ],
)
def test_a_key_of_another_table_is_sent_there(study, key, place):
    table = study
    for name in filter(None, place.split(".")):
        table = table["methods"][0] if name == "methods[1]" else table.setdefault(name, {})
    table[key] = 1
    with pytest.raises(rb.InputError) as error:
        load_study(study)
    assert f"{place}.{key}: ".lstrip(".") in str(error.value)
    assert HOMES[key][1] in str(error.value)
    assert "Did you mean" not in str(error.value)
