"""The public plots of a study: what they draw, and whether it fits on the page."""

import io

import numpy as np
import pytest

import risbc_torch as rb

STUDY = {
    "realizations": 5,
    "scenario": {"name": "paper-sum-rate", "antennas": 3},
    "sweep": {"elements": [16, 4, 6], "phase_bits": [1, "none"]},
    "methods": [
        {"name": "joint", "history": True},
        {"name": "no-ris", "problem": {"phase_bits": "none"}},
    ],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    rb.run_study(STUDY, path)
    return path


@pytest.fixture(scope="module")
def results(folder):
    return rb.load_results(folder)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_a_second_key_becomes_curves_on_a_numeric_axis(results):
    figure = rb.plot_sweep(results)
    (panel,) = figure.axes
    assert legend(figure) == ["joint, 1 bit", "joint, continuous", "no-ris"]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Surface elements N", "Sum rate (bit/s/Hz)")
    x, y = panel.lines[1].get_data()
    means = results["objective"].sel(label="joint", phase_bits="none").mean("realization")
    assert x.tolist() == [4, 6, 16]
    np.testing.assert_allclose(y, means.sel(elements=x))
    assert (len(panel.collections), panel.child_axes, figure.get_suptitle()) == (3, [], "")
    assert not rb.plot_sweep(results, confidence=None).axes[0].collections


def test_or_panels_on_one_scale(results):
    figure = rb.plot_sweep(results, panels="phase_bits", labels={"no-ris": "None", "joint": "Ours"})
    assert [panel.get_title() for panel in figure.axes] == ["1 bit", "continuous"]
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    assert legend(figure) == ["None", "Ours"]


def test_ticks_and_titles_name_phase_bits_alike(results):
    both = results.assign_coords(phase_bits=["inf", "none"])
    ticks = rb.plot_sweep(both, "phase_bits").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["∞", "continuous"]
    panels = rb.plot_sweep(both, panels="phase_bits").axes
    assert [panel.get_title() for panel in panels] == ["∞ bits", "continuous"]


def test_an_axis_of_levels_has_their_unit(results):
    figure = rb.plot_sweep(results.rename(elements="user_shadowing_db"))
    assert figure.axes[0].get_xlabel() == "User shadowing (dB)"


@pytest.mark.parametrize(
    ("key", "title", "entry"),
    [
        ("elements", "Surface elements N = 4", "N = 4"),
        ("min_sinr", "Minimum SINR = 4", "Minimum SINR = 4"),
        ("bs_ris_factor_db", "BS RIS factor = 4 dB", "BS RIS factor = 4 dB"),
        ("ris_position_x", "Surface position x = 4 m", "Surface position x = 4 m"),
    ],
)
def test_titles_and_legends_use_the_words_of_the_axes(results, key, title, entry):
    one = results.sel(label="joint", phase_bits="1").rename(elements=key)
    assert rb.plot_cdf(one, panels=key).axes[0].get_title() == title
    assert legend(rb.plot_cdf(one))[0] == f"joint, {entry}"


def test_listed_positions_on_a_line_are_drawn_to_scale(results):
    def axis(*positions):
        moved = results.rename(elements="ris_position").assign_coords(ris_position=list(positions))
        panel = rb.plot_sweep(moved, "ris_position").axes[0]
        return panel.get_xlabel(), panel.lines[0].get_xdata().tolist()

    assert axis("(5, 60)", "(5, -10)", "(5, 0.5)") == ("Surface position y (m)", [-10, 0.5, 60])
    assert axis("(5, 60)", "(6, -10)", "(5, 0.5)") == ("Surface position (m)", [0, 1, 2])


def test_any_selection_can_be_drawn(results):
    one = results.sel(label="joint", phase_bits="1", realization=2)
    y = rb.plot_sweep(one).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(y, one["objective"].sortby("elements"))
    assert legend(rb.plot_convergence(one.sel(elements=4)))[0] == "joint"


@pytest.mark.parametrize(
    ("style", "inches"),
    [
        ({}, 3.5),
        ({"panels": "phase_bits", "font_size": 10}, 7.16),
        ({"panels": "phase_bits", "width": "column", "title": "A long heading " * 8}, 3.5),
        ({"width": 3, "labels": {"joint": "A label of many words " * 3}}, 3),
        ({"labels": {"joint": "W" * 80}, "ylabel": "A long name " * 5}, 3.5),
    ],
)
def test_everything_fits_in_the_width_at_the_font_size(results, style, inches):
    figure = rb.plot_sweep(results, **style)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert figure.get_figwidth() == inches
    assert 0 <= box.x0 < box.x1 <= inches
    assert 0 <= box.y0 < box.y1 <= figure.get_figheight()
    texts = [*figure.legends[0].texts, *figure.axes[-1].get_xticklabels(), *figure.texts]
    assert {text.get_fontsize() for text in texts} == {style.get("font_size", 8)}


def test_mathematics_is_drawn_only_on_request(results):
    def drawing(**style):
        file = io.BytesIO()
        rb.plot_sweep(results, labels={"joint": r"$\theta$"}, **style).savefig(file, format="svg")
        return file.getvalue()

    assert b"Oblique" in drawing(math=True)
    assert b"Oblique" not in drawing()


def test_figures_suit_publishers_and_notebooks(results):
    figure, file = rb.plot_cdf(results.sel(elements=4)), io.BytesIO()
    figure.savefig(file, format="pdf")
    assert b"/Type3" not in file.getvalue()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_study_with_histories_gets_a_convergence_figure(report, folder, results, tmp_path):
    assert report(folder, "--out", tmp_path, "--curves", "phase_bits", "--at", "elements=6") == 0
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {
        "sum-rate-cdf",
        "sum-rate-convergence",
    }
    cell = results.sel(elements=6, phase_bits="none")
    x, y = rb.plot_convergence(cell).axes[0].lines[0].get_data()
    assert x.tolist() == list(range(1, int(cell["iterations"][0].max()) + 1))
    np.testing.assert_allclose(y, cell["history_objective"][0].mean("realization")[: len(x)])


def test_convergence_says_where_a_trace_is_not_the_result(results, rayleigh):
    cell = results.sel(label="joint", elements=6, phase_bits="none")
    figure = rb.plot_convergence(cell.assign(objective=cell["objective"] - 1))
    assert legend(figure) == ["joint", "Returned design"]
    trace, returned = (line.get_ydata()[-1] for line in figure.axes[0].lines[:2])
    assert returned == pytest.approx(trace - 1)
    solution = rb.solve(rayleigh(), rb.SumRate(1, 1), "orthogonal", history=True)
    assert legend(rb.plot_convergence({"ours": solution})) == ["ours, without interference"]


def test_mistakes_name_their_cure(results):
    mixed = results.assign_coords(problem=("label", ["sum-rate", "weighted-sinr"]))
    for draw, message in (
        (lambda: rb.plot_sweep(results["objective"]), "must be a Dataset"),
        (lambda: rb.plot_sweep(mixed), r"labels=\['joint'\]"),
        (lambda: rb.plot_sweep(results.sel(elements=4, phase_bits="1")), "plot_cdf"),
        (lambda: rb.plot_sweep(results, "element"), "Did you mean 'elements'"),
        (lambda: rb.plot_sweep(results, confidence=95), "between 0 and 1"),
        (lambda: rb.plot_sweep(results, fontsize=9), "Did you mean 'font_size'"),
        (lambda: rb.plot_convergence(results.sel(label=["no-ris"])), "history = true"),
    ):
        with pytest.raises(rb.InputError, match=message):
            draw()


@pytest.fixture(scope="module")
def least_power(tmp_path_factory):
    """Half of a study whose targets go from easy to out of reach."""
    study = {
        "realizations": 24,
        "scenario": "paper-sum-rate",
        "problem": {"objective": "min-power", "power": "0 dBm"},
        "sweep": {"min_sinr": ["-10 dB", "6 dB", "60 dB"]},
        "methods": ["no-ris"],
    }
    return rb.run_study(study, tmp_path_factory.mktemp("least_power"), shard="1/2")


def test_a_cdf_ends_at_the_feasible_share_which_its_own_panel_states(least_power):
    share = float(least_power["solved"][0, 1, :12].mean())
    assert 0 < share < 1
    figure = rb.plot_cdf(least_power, panels="min_sinr")
    assert [panel.lines[0].get_ydata()[-1] for panel in figure.axes[:2]] == [1, share]
    notes = [panel.get_legend().texts[0].get_text().replace("\n", " ") for panel in figure.axes]
    failed = ["", f"{1 - share:.0%} infeasible, ", "100% infeasible, "]
    assert notes == [f"{text}50% missing" for text in failed]
    assert legend(figure) == ["no-ris"]
    assert [len(panel.texts) for panel in figure.axes] == [0, 0, 1]


def test_an_empty_panel_says_why(least_power, results):
    def reason(figure):
        return figure.axes[0].texts[0].get_text()

    computed = least_power.isel(realization=slice(12))
    assert reason(rb.plot_cdf(computed.isel(min_sinr=2))) == "No feasible design"
    assert reason(rb.plot_sweep(least_power.isel(realization=[20]))) == "Not computed yet"
    assert "zero" in reason(rb.plot_cdf(computed.assign(objective=0 * computed["objective"])))
    point = results.sel(elements=4, phase_bits="1")
    assert reason(rb.plot_convergence(point, labels="no-ris")) == "No history is stored"
