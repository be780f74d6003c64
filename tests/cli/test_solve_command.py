import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import risbc_torch as rb
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.scenarios.named import SCENARIO_NAMES
from risbc_torch.solving.registry import METHOD_NAMES
from risbc_torch.streaming import single_run

SMALL = "--scenario paper-sum-rate --realizations 6"
SINR = "--scenario paper-sinr --realizations 4 --elements 12 --antennas 3 --weights 0.2,0.8"


@pytest.fixture
def native(command, rayleigh):
    channels = rayleigh()
    rb.save_channels("c.npz", channels, power=1, noise=0.5)
    return channels


def test_a_scenario_in_chunks_equals_the_library(command, device):
    line = f"solve {SMALL} --seed 3 --users 3 --set ris_position=150,20 --noise -110dBm"
    data = command(f"{line} --chunk-size 4 --device {device} --out d.npz --json").data
    model = rb.scenario("paper-sum-rate", users=3, ris_position=(150, 20), noise="-110dBm")
    expected = rb.solve(model.draw(6, seed=3, device=device), model.problem())
    stored = dict(np.load("d.npz"))
    np.testing.assert_allclose(stored["objective"], expected.objective.cpu(), rtol=1e-4)
    assert data["objective"]["mean"] == pytest.approx(stored["objective"].mean())
    assert (data["method"], data["status"]["CONVERGED"], data["warnings"]) == ("joint", 6, [])
    assert (stored["theta"].shape, stored["precoders"].shape) == ((6, 10), (6, 3, 4))


def test_a_native_file_needs_no_flag(command, native):
    result = command("solve c.npz")
    for phrase in ("N = 12 elements", "SNR in dB", "Solved sum-rate by joint", "CONVERGED: 6 of 6"):
        assert phrase in result.out
    assert "joint: 6/6" in result.err


def test_flags_reach_the_problem_and_the_method(command, native):
    flags = "--objective weighted-sinr --power '3 dBW' --noise \u22123dBW,1mW --weights 1,3"
    flags += " --min-sinr -10dB,0 --free-power --unit-modulus --phase-bits 2"
    data = command(
        f"solve c.npz {flags} --method random-ris --seed 4 --max-iterations 7 --json"
    ).data
    assert data["problem"] == {
        "surface": None,
        "objective": "weighted-sinr",
        "power": pytest.approx(10**0.3),
        "noise": pytest.approx([10**-0.3, 1e-3]),
        "weights": [1, 3],
        "min_sinr": pytest.approx([0.1, 0]),
        "unit_modulus": True,
        "phase_bits": 2,
        "amplitude": None,
        "free_power": True,
    }
    assert data["options"] == {"seed": 4, "max_iterations": 7}
    tuned = command("solve c.npz --starts 2 --tolerance 1e-3 --option max-iterations=9 --json").data
    assert tuned["options"].items() >= {"starts": 2, "tolerance": 1e-3, "max_iterations": 9}.items()


def test_a_matlab_output_recomputes_in_the_users_own_convention(command, rayleigh):
    f, g, _ = (link.cpu().numpy() for link in vars(rayleigh(users=3)).values())
    scipy.io.savemat("mine.mat", {"F": f[0], "G": g.transpose(1, 2, 0)})
    flags = "--bs-ris F:NM --ris-user G:KNB --convention plain --realizations 4,1 --users 2,0"
    result = command(f"solve mine.mat {flags} --power 2 --noise 0.1,0.3 --out d.mat")
    assert "no direct link" in result.out
    assert "F:NM is shared by all realizations" in result.out
    s = scipy.io.loadmat("d.mat", squeeze_me=True)
    rows = g[s["realization"].astype(int)][:, s["user"].astype(int)] * s["theta"][:, None] @ f[0]
    received = abs(rows @ s["precoders"].transpose(0, 2, 1)) ** 2
    signal, leak = received[:, [0, 1], [0, 1]], received[:, [0, 1], [1, 0]]
    np.testing.assert_allclose(signal / (leak + s["noise"]), s["sinr"], rtol=1e-10)
    assert (s["convention"], s["format_version"], list(s["realization"])) == ("plain", 1, [4, 1])


def test_failed_realizations_are_counted_and_not_averaged(command, rayleigh):
    f, g, d = (link.cpu().numpy().copy() for link in vars(rayleigh()).values())
    f[1, 0, 0], g[2], d[2] = np.nan, 1e-3 * g[2], 1e-3 * d[2]
    np.savez("c.npz", bs_ris=f, ris_user=g, direct=d, power=1, noise=1)
    data = command("solve c.npz --min-sinr 1 --json --out d.npz").data
    assert list(data["status"].values()) == [4, 0, 1, 1]
    values = dict(np.load("d.npz"))["objective"]
    assert dict(np.load("d.npz"))["solved"].nonzero()[0].tolist() == [0, 3, 4, 5]
    assert data["objective"]["mean"] == pytest.approx(values[[0, 3, 4, 5]].mean())
    assert data["objective"]["mean_with_infeasible"] == pytest.approx(np.nanmean(values))
    assert data["objective"]["infeasible_share"] == pytest.approx(1 / 6)
    text = command("solve c.npz --min-sinr 1").out
    assert "no feasible point in 16.7%" in text
    assert "over the 4 feasible of 6" in text
    assert rb.Status.INVALID_INPUT.advice in text
    assert rb.Status.NO_FEASIBLE_POINT.advice in text
    assert command("solve c.npz --realizations 1:2 --json").data["objective"]["mean"] is None
    assert "there is no mean" in command("solve c.npz --realizations 1:2").out


def test_certificates_and_the_cross_check(command):
    line = f"solve {SINR} --realizations 10:14 --certify --cross-check 3 --chunk-size 2"
    data = command(f"{line} --out d.npz --json").data
    stored = dict(np.load("d.npz"))
    gaps = 1 - stored["objective"] / stored["upper_bound"]
    assert data["status"]["CONVERGED"] == 4
    assert data["certificate"]["share"] == (gaps <= 1e-4).mean()
    assert data["certificate"]["worst_gap"] == pytest.approx(gaps.max())
    assert [row["realization"] for row in data["cross_check"]] == [10, 11, 12]
    bounds = [row["bound"] for row in data["cross_check"]]
    np.testing.assert_allclose(bounds, stored["upper_bound"][:3], rtol=2e-3)
    text = command(f"solve {SINR} --certify --cross-check 1").out
    assert "Proven optimal" in text
    assert "rank one" in text


def test_an_infeasible_design_is_never_proven_optimal(command):
    data = command(
        f"solve {SINR} --set bs_ris_gain_db=-200 --set path_loss=scaled --certify --json"
    )
    assert data.data["status"]["NO_FEASIBLE_POINT"] == 4
    assert data.data["certificate"]["proven_optimal"] == 0


@pytest.mark.parametrize("name", ["first.npz", "first.mat"])
def test_history_and_warm_start_across_chunks(command, native, name):
    cold = command(f"solve c.npz --method fp --max-iterations 3 --out {name} --json").data
    flags = f"--warm-start {name} --history --chunk-size 4 --out d.npz --json"
    warm = command(f"solve c.npz --method fp --max-iterations 3 {flags}").data
    assert warm["objective"]["mean"] > cold["objective"]["mean"]
    stored = dict(np.load("d.npz"))
    np.testing.assert_allclose(stored["history_objective"][:, -1], stored["objective"], rtol=1e-4)


def test_the_memory_budget_bounds_the_chunks(command, monkeypatch):
    counts = []

    def counting(channels, *arguments, **options):
        counts.append(len(channels))
        return rb.solve(channels, *arguments, **options)

    monkeypatch.setattr(single_run, "solve", counting)
    command("solve --scenario paper-sinr --realizations 20 --method no-ris --memory 4MB")
    assert sum(counts) == 20
    assert 1 < max(counts) < 4e6 / (16 * 80 * 40 * 8)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "either a channel file"),
        (f"c.npz {SMALL}", "either a channel file"),
        ("c.npz --elements 4", "Leave out --elements"),
        ("c.npz --out c.npz", "also an input"),
        ("c.npz --out nowhere/d.npz", "does not exist"),
        ("c.npz --out c.npz/d.npz", "Not a directory"),
        ("c.npz --out d.csv", ".npz or .mat"),
        (f"{SMALL} --power 30 dBm", '--power "30 dBm"'),
        ("c.npz --weights 0.2 0.8", '--weights "0.2 0.8"'),
        ("c.npz --min-sinr 3dB -5dB", '--min-sinr "3dB -5dB"'),
        (f"{SMALL} --set users=3 elements=4", "--set users=3 --set elements=4"),
        ("c.npz --ris-user a:NB b:NB", "--ris-user a:NB --ris-user b:NB"),
        ("c.npz --ris-user ris_user:BN,direct:BN --bs-ris bs_ris:BNM", "one mapping each"),
        (f"{SMALL} joint", "Unexpected argument 'joint'"),
        ("c.npz --noise 1,5e-15", "one value 1.5e-15, or the two values 1 and 5e-15"),
        ("c.npz --min-sinr 3,5dB", "one value 3.5dB, or the two values 3 and 5dB"),
        ("c.npz --noise '-80,5 dBm'", "one value -80.5dBm"),
        ("c.npz --weights '0,2 0,8'", "one value 0.2"),
        ("c.npz --power 1,5W", "as in 1.5W"),
        ("c.npz --tolerance 1,5e-3", "decimals with a point"),
        (f"{SMALL} --set noise=1,5e-15", "one value 1.5e-15"),
        (f"{SMALL} --set power=1,5", "as in 1.5"),
        pytest.param(f"{SMALL} --set users={'[' * 3000}", "more than 8 deep", id="deep --set"),
        pytest.param(f"c.npz --option seed={'({' * 3000}", "more than 8 deep", id="deep --option"),
        ("""c.npz --option 'seed={"a":1,"a":2}'""", "given twice"),
        ("c.npz --bs-ris bs_ris:BNM --bs-ris x:BNM --ris-user ris_user:BKN", "given 2 times"),
        ("c.npz --direct direct:BKM --convention plain", "Name both"),
        ("c.npz --static-power 1", "--static-power does not apply to sum-rate"),
        ("c.npz --objective min-power", "min-power needs --min-sinr"),
        ("c.npz --objective energy-efficiency", "needs --static-power"),
        ("c.npz --amplitude lossy", "from: practical"),
        ("c.npz --x-step exact", "Unknown joint option 'x_step'"),
        ("c.npz --engine numba", "Unknown engine"),
        ("c.npz --engine compiled --method fp", "does not cover the method fp"),
        ("c.npz --plot d.txt", "End the name in"),
        ("c.npz --warm-start direct:BN0", "Give θ of shape (B, N) = (6, 12)"),
        ("c.npz --power 0", "positive"),
        ("c.npz --noise -80", "add the unit"),
        ("c.npz --weights 1,2,3", "one per user"),
        ("c.npz --free-power", "does not apply to sum-rate"),
        ("c.npz --objective rate", "Did you mean 'sum-rate'"),
        ("c.npz --method jont", "Did you mean 'joint'"),
        ("c.npz --schedule paper", "Unknown joint option 'schedule'"),
        ("c.npz --option starts", "KEY=VALUE"),
        ("c.npz --starts 2 --option starts=3", "given twice"),
        ("c.npz --certify", "certify covers"),
        ("c.npz --cross-check 2", "WeightedSinr"),
        ("c.npz --history", "Add --out"),
        ("c.npz --warm-start c.npz", "Unknown variable 'theta'"),
        ("c.npz --device cuda:99", "not available"),
        ("c.npz --memory 1kB", "or --memory"),
        ("c.npz --memory lots", "500MB"),
        ("c.npz --chunk-size 0", "whole number"),
        ("--bs-ris c.npz:bs_ris:BNM --ris-user c.npz:ris_user:BKN --convention plain", "--power"),
        (f"{SMALL} --users 3 --method admm", "K = 3"),
        (f"{SMALL} --set element=3", "Did you mean 'elements'"),
        ("--scenario paper-sinr --realizations 1000000000", "limit"),
        ("--scenario paper-sinr --realizations 0", "limit of 1 to"),
    ],
)
def test_bad_requests_end_before_any_solving(command, native, monkeypatch, tmp_path, line, cause):
    monkeypatch.setattr(single_run, "solve", None)
    result = command(f"solve {line}", code=2)
    assert cause in result.err
    assert (result.out, [path.name for path in tmp_path.iterdir()]) == ("", ["c.npz"])


@pytest.mark.parametrize(
    ("failure", "code", "phrase"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError(), 1, "Out of memory"),
        (OSError(28, "No space left on device"), 1, "No space left"),
    ],
)
def test_a_failed_run_keeps_the_old_output(command, monkeypatch, tmp_path, failure, code, phrase):
    def fail(*arguments, **options):
        raise failure

    (tmp_path / "d.npz").write_text("old")
    monkeypatch.setattr(single_run, "solve", fail)
    assert phrase in command(f"solve {SMALL} --out d.npz", code=code).err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["c.npz", "c.mat"])
def test_drawn_files_hold_the_scenario(command, name):
    flags = "--realizations 3:5 --seed 2 --elements 6 --set direct_factor_db=-inf"
    command(f"draw --scenario paper-sinr {flags} --out {name}")
    model = rb.scenario("paper-sinr", elements=6, direct_factor_db="-inf")
    assert rb.load_channels(name).direct.equal(model.draw(5, seed=2).direct[3:])
    data = command(f"solve {name} --method no-ris --json").data
    assert (data["problem"]["power"], data["warnings"]) == (2, [])
    assert "B=2 N=6 M=40 K=2" in command(f"inspect {name}").out


def test_warnings_go_to_standard_error(command, native):
    result = command("solve c.npz --noise -80dBm --method no-ris --json")
    assert f"Warning: {result.data['warnings'][0]}" in result.err


def test_names_in_a_file_cannot_drive_the_terminal(command):
    np.savez("x.npz", **{"[red]\x1b[2J": np.ones(3)})
    assert r"[red]\x1b[2J" in command("inspect x.npz").out


def test_help_does_not_wait_for_torch():
    code = "import sys, risbc_torch.cli.main; print({'torch', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_values_as_people_type_them(command):
    flags = "--realizations 1e1 --elements=1e1 --set antennas=3e0 --max-iterations 2.5e1"
    flags += " --method ADMM --weights '0.2 0.8' --noise '-80 dBm; -70 dBm' --memory '1 GiB'"
    result = command(f"solve --scenario Paper-SINR {flags} --json")
    data = result.data
    assert [data[key] for key in ("realizations", "elements", "antennas")] == [10, 10, 3]
    assert (data["method"], data["options"]["max_iterations"]) == ("admm", 25)
    assert data["problem"]["weights"] == [0.2, 0.8]
    assert data["problem"]["noise"] == pytest.approx([1e-11, 1e-10], rel=1e-12, abs=0)
    assert "Warning" not in result.err
    assert "leaves out the path loss" in result.err


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--min-sinr 3,5", "one value 3.5, or the two values 3 and 5"),
        ("--min-sinr '3, 5dB'", "dB applies only to the value before it"),
        ("--users 4 --weights 0,2,0,8", "one value 0.2"),
        ("--seed 1 --seed=2", "--seed is given 2 times (1, 2), and only the last counts: 2"),
        ("--min-sinr '3, 5' --weights 1,3 --seed 1 --seed 1 --set users=2 --set antennas=3", None),
    ],
)
def test_what_may_be_a_slip_is_warned_of(command, flags, warning):
    err = command(f"solve {SMALL} --method no-ris {flags}").err
    assert warning in err if warning else "Warning" not in err


@pytest.mark.parametrize(
    "line",
    [
        "draw --scenario paper-sum-rate --realizations 1 --out a.npz --out b.npz",
        "inspect none.npz --max-bytes 1MB --max-bytes 2MB",
        "run none.toml --out a --out b",
        "report none --figures --no-figures",
    ],
)
def test_no_command_drops_a_value_in_silence(command, line):
    assert "only the last counts" in command(line, code=0 if line.startswith("draw") else 2).err


def test_users_keep_the_indices_of_their_file(command):
    rng = np.random.default_rng(0)
    np.savez("c.npz", bs_ris=rng.normal(size=(4, 3)), ris_user=rng.normal(size=(901, 4)))
    out = command("solve c.npz --users 5,900 --power 1 --noise 1 --method random-ris").out
    assert [line.split()[0] for line in out.splitlines() if "absent" in line] == ["5", "900"]


def test_every_form_of_a_file_gives_the_same_designs(command, rayleigh):
    f, g, d = (link.cpu().numpy() for link in vars(rayleigh(count=11)).values())
    users = {f"{name}{k}": link[:, k] for name, link in (("g", g), ("d", d)) for k in (0, 1)}
    np.savez("c.npz", F=f, G=g, D=d, C=g[..., None] * f[:, None], **users)
    for b in range(11):
        np.savez(f"draw_{b}.npz", F=f[b], G=g[b], D=d[b])
    as_a_shell_sorts = " ".join(sorted(f"draw_{b}.npz" for b in range(11)))
    forms = [
        "c.npz --bs-ris F:BNM --ris-user G:BKN --direct D:BKM",
        "c.npz --bs-ris F:BNM --ris-user g0:BN --ris-user g1:BN --direct d0:BM --direct d1:BM",
        "c.npz --cascaded C:BKNM --direct D:BKM",
        "'draw_*.npz' --bs-ris F:NM --ris-user G:KN --direct D:KM",
        f"{as_a_shell_sorts} --bs-ris F:NM --ris-user G:KN --direct D:KM",
    ]
    flags = "--convention plain --power 1 --noise 1 --method dft-ris --chunk-size 4 --out d.npz"
    plain = rb.Channels.from_plain(f, g, d)
    for form in forms:
        data = command(f"solve {form} {flags} --json").data
        stored = dict(np.load("d.npz"))
        scored = rb.evaluate(plain, rb.SumRate(1, 1), stored["theta"], stored["precoders"])
        np.testing.assert_allclose(stored["sinr"], scored.sinr, rtol=1e-10, atol=1e-12)
        assert data["users"] == 2
    assert "cascaded channels" in command(f"solve {forms[2]} {flags} --method admm", code=2).err
    result = command("solve c.npz --direct D:BKM --convention plain --power 1 --noise 1")
    assert "no surface" in result.out
    assert "by no-ris" in result.out


def test_a_warm_start_names_its_variable(command, native):
    theta = np.exp(1j * np.arange(72).reshape(6, 12))
    scipy.io.savemat("t.mat", {"all": theta, "turned": theta.T, "angles": np.angle(theta)})
    scipy.io.savemat("only.mat", {"all": theta, "rate": 3})
    flags = "--method fp --max-iterations 1 --chunk-size 4 --out d.npz --warm-start"
    expected = rb.solve(native, rb.SumRate(1, 0.5), rb.Fp(max_iterations=1), warm_start=theta)
    for start in ("t.mat:all", "t.mat:turned:NB", "only.mat", "only.mat:BN"):
        command(f"solve c.npz {flags} {start}")
        np.testing.assert_allclose(dict(np.load("d.npz"))["theta"], expected.theta.cpu(), atol=1e-4)
    assert "If it holds angles" in command(f"solve c.npz {flags} t.mat:angles").out
    assert "also an input" in command("solve c.npz --warm-start t.mat:all --out t.mat", code=2).err


@pytest.mark.parametrize("engine", ["torch", "compiled"])
def test_the_engine_is_recorded(command, engine):
    data = command(f"solve {SINR} --engine {engine} --out d.npz --json").data
    stored = dict(np.load("d.npz"))
    assert (data["engine"], stored["engine"]) == (engine, engine)
    assert (data["format_version"], stored["format_version"]) == (1, 1)


def test_the_first_valid_design_is_drawn_with_its_history(command, rayleigh, monkeypatch, tmp_path):
    from risbc_torch.report import design

    f, g, d = (link.cpu().numpy().copy() for link in vars(rayleigh()).values())
    f[:3] = np.nan
    np.savez("c.npz", bs_ris=f, ris_user=g, direct=d, power=1, noise=1)
    drawn, plot_design = [], design.plot_design
    monkeypatch.setattr(design, "plot_design", lambda *a: drawn.append(a[0]) or plot_design(*a))
    line = "solve c.npz --engine torch --chunk-size 2 --plot d.svg --out d.npz --realizations"
    assert "not drawn" in command(f"{line} 3").err
    assert "Wrote d.svg, of realization 3" in command(f"{line} 1:6").out
    np.testing.assert_array_equal(drawn[0].theta[0], dict(np.load("d.npz"))["theta"][2])
    assert "objective" in drawn[0].history
    assert "<svg" in (tmp_path / "d.svg").read_text()


def test_the_help_names_everything_and_has_examples(command):
    text = "".join(command("solve --help").out.split())
    assert all(name in text for name in (*SCENARIO_NAMES, *PROBLEMS, *METHOD_NAMES, "Examples"))


@pytest.mark.parametrize(
    ("flags", "problem", "phrase"),
    [
        ("min-power --min-sinr 3dB", lambda: rb.MinPower(noise=0.5, min_sinr="3dB"), " dBm, or "),
        (
            "max-min-sinr --weights 1,2",
            lambda: rb.MaxMinSinr(1, 0.5, weights=[1, 2]),
            "weighted minimum",
        ),
        ("capacity", lambda: rb.Capacity(1, 0.5), "SINR per stream"),
        (
            "energy-efficiency --static-power 30dBm --amplifier-efficiency 0.4 --element-power 1mW",
            lambda: rb.EnergyEfficiency(
                1, 0.5, static_power=1, amplifier_efficiency=0.4, element_power=1e-3
            ),
            "bit/J/Hz",
        ),
        (
            "sum-rate --amplitude minimum=0.5,offset=0.5pi",
            lambda: rb.SumRate(1, 0.5, amplitude=rb.PracticalAmplitude(0.5, np.pi / 2)),
            "amplitude minimum=0.5, offset=1.571",
        ),
    ],
)
def test_every_objective_is_stated_and_summarized_in_its_own_terms(
    command, native, flags, problem, phrase
):
    line = f"solve c.npz --method random-ris --objective {flags}"
    assert phrase in command(f"{line} --out d.mat").out
    data, stored = command(f"{line} --json").data, scipy.io.loadmat("d.mat", squeeze_me=True)
    scored = rb.evaluate(native.to("cpu"), problem(), stored["theta"], stored["precoders"])
    assert data["objective"]["mean"] == pytest.approx(scored.objective.mean().item(), rel=1e-9)
    assert data["problem"] == json.loads(stored["problem"])
    least_power = flags.startswith("min-power")
    assert data["quantity"]["lower_is_better"] == np.isnan(stored["power"]) == least_power


def test_the_least_power_is_shown_in_dbm_beside_the_share_of_failures(command, native):
    line = "solve c.npz --objective min-power --min-sinr 10 --method no-ris"
    command(f"{line} --out d.npz")
    needed = np.sort(dict(np.load("d.npz"))["objective"])
    out = command(f"{line} --power {needed[2:4].mean()}").out
    assert f"Mean transmit power: {10 * np.log10(needed[:3].mean()) + 30:.2f} dBm" in out
    assert "no feasible point in 50.0%" in out
    assert "Counting the infeasible" not in out


@pytest.mark.parametrize("name", SCENARIO_NAMES)
def test_every_scenario_is_solved_and_drawn_with_no_warning(command, name):
    flags = f"--scenario {name} --realizations 3"
    data = command(f"solve {flags} --method random-ris --json").data
    assert (data["problem"]["objective"], data["warnings"]) == (rb.scenario(name).objective, [])
    command(f"draw {flags} --out c.mat")
    assert rb.load_channels("c.mat").bs_ris.equal(rb.scenario(name).draw(3).bs_ris)


def test_none_lifts_a_default_of_the_scenario(command):
    line = "solve --scenario abeywickrama --realizations 1 --method dft-ris --json"
    assert command(line).data["problem"]["amplitude"]["minimum"] == 0.2
    assert command(f"{line} --amplitude none").data["problem"]["amplitude"] is None


def test_the_x_steps_of_admm_are_cross_checked(command):
    line = f"solve {SINR} --method admm --x-step exact --cross-check 1"
    data = command(f"{line} --json").data
    assert data["options"]["x_step"] == "exact"
    assert data["cross_check"][0]["x_steps"] > 0
    assert "exact error" in command(line).out


@pytest.mark.parametrize("name", ["first.npz", "first.mat"])
def test_a_solution_file_lends_its_precoders_to_a_warm_start(command, native, monkeypatch, name):
    command(f"solve c.npz --method dft-ris --out {name}")
    stored = dict(np.load(name)) if name.endswith(".npz") else scipy.io.loadmat(name)
    starts = []

    def recording(*arguments, **options):
        starts.append(options["warm_start"])
        return rb.solve(*arguments, **options)

    monkeypatch.setattr(single_run, "solve", recording)
    line = f"solve c.npz --method fp --max-iterations 1 --chunk-size 4 --warm-start {name}"
    command(line)
    np.testing.assert_array_equal(starts[1].precoders, stored["precoders"][4:])
    command(f"{line} --users 1")
    np.testing.assert_array_equal(starts[-1], stored["theta"][4:])


def test_no_ris_pays_for_no_elements(command):
    line = f"solve {SMALL} --objective energy-efficiency --static-power 10mW --method no-ris --json"
    priced, free = (command(f"{line} --element-power {each}").data for each in ("1mW", "0"))
    assert priced["status"]["CONVERGED"] == 6
    assert (priced["objective"], priced["problem"]) == (free["objective"], free["problem"])


def test_users_with_no_path_are_named_and_get_no_advice_on_power(command, rayleigh):
    f, g, d = (link.cpu().numpy().copy() for link in vars(rayleigh(users=3)).values())
    g[[1, 4], 2] = d[[1, 4], 2] = g[2, 0] = d[3, 0] = 0
    np.savez("c.npz", bs_ris=f, ris_user=g, direct=d, power=1, noise=0.01)
    line = "solve c.npz --realizations 1:6 --users 0,2 --chunk-size 2"
    assert command(f"{line} --json").data["no_path"] == {"count": 2, "users": {"2": [1, 4]}}
    assert command(f"{line} --method no-ris --json").data["no_path"]["users"]["0"] == [3]
    text = command(f"{line} --objective min-power --min-sinr 1").out
    assert "2 users have no path at all, in 2 realizations: user 2 in realizations 1, 4." in text
    assert "NO_FEASIBLE_POINT: 2 of 5. In 2 of them a user with a min_sinr has no path" in text
    assert "raise the power" not in text
    assert "raise the power" in command(f"{line} --min-sinr 90dB").out
    alone = command("solve c.npz --realizations 1:2 --users 2:3 --objective min-power --min-sinr 1")
    assert "Warning" not in alone.err


def test_real_and_imaginary_parts_read_as_realizations_are_warned_of(command, rayleigh):
    one = rayleigh(count=1)
    pairs = [np.concatenate([x.real.cpu(), x.imag.cpu()]) for x in (one.bs_ris, one.ris_user)]
    np.savez("c.npz", f=pairs[0], g=pairs[1])
    line = "solve c.npz --convention plain --power 1 --noise 1 --json"
    misread = command(f"{line} --bs-ris f:BNM --ris-user g:BKN --chunk-size 1")
    assert misread.err.count("Warning: The channels have no imaginary part") == 1
    assert "as C" in misread.data["warnings"][0]
    assert command(f"{line} --bs-ris f:CNM --ris-user g:CKN").data["warnings"] == []
    mapping = {"bs_ris": "f:BNM", "ris_user": "g:BKN", "convention": "plain"}
    with pytest.warns(UserWarning, match="no imaginary part"):
        rb.load_channels("c.npz", **mapping)
    problem = {"objective": "sum-rate", "power": 1, "noise": 1}
    study = {"channels": {"file": "c.npz", **mapping}, "problem": problem, "methods": ["dft-ris"]}
    with pytest.warns(UserWarning, match="no imaginary part"):
        rb.run_study(study, "out")


@pytest.mark.filterwarnings("always")
def test_auto_names_the_orthogonal_model_and_joint_once(command, rayleigh):
    # Such a direct link is beyond what the surface can make orthogonal.
    rb.save_channels("c.npz", rayleigh(direct=100), power=1, noise=1)
    line = "solve c.npz --objective weighted-sinr --chunk-size 2"
    failed, joint = command(line), command(f"{line} --method joint")
    assert "Model: orthogonal channels" in failed.out
    assert (failed.out + failed.err).count("Use joint") == 1
    assert "joint" not in failed.err
    assert "raise the power" not in failed.out
    assert "orthogonal" not in joint.out
    assert command(f"{line} --json").data["model"] == "orthogonal"
    Path("s.toml").write_text(
        'methods = ["auto"]\nchannels.file = "c.npz"\nproblem.objective = "weighted-sinr"\n'
    )
    for _ in ("computed", "reused"):
        told = command("run s.toml --out out --chunk-size 2").err
        (warning,) = [each for each in told.splitlines() if "joint" in each]
        assert warning.startswith("Warning: 'auto' solves the orthogonal model")
    assert "Model for auto: orthogonal channels" in command("report out --no-figures").out
    solution = rb.solve(rayleigh(), rb.WeightedSinr(1, 1), "orthogonal")
    assert "Model: orthogonal channels" in repr(solution)
