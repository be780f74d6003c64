"""Each claim of the paper beside the measurement, with the rule that decides between them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from risbc_torch.model.scales import to_decibels
from risbc_torch.model.status import Status
from risbc_torch.paper.schemes import SCHEMES
from risbc_torch.paper.studies import PaperResults
from risbc_torch.paper.tables import (
    EQUAL_WEIGHT,
    UNIT_POWER,
    dbm,
    power_table,
    region_table,
    relaxation_table,
    solved_table,
)

_FIXED = ["random-ris", "dft-ris"]
_FORMS_OF_FP = {method: SCHEMES[method] for method in ("fp-published", "fp")}
_PAPER_ITERATIONS = 100


class Claim(NamedTuple):
    """`agrees` is whether `rule` holds, or None where the draws cannot tell."""

    place: str
    claim: str
    measured: str
    rule: str
    agrees: bool | None


def claims_table(results: PaperResults) -> pd.DataFrame:
    """A row per claim: place, claim, measured, rule and verdict."""
    groups = (_on_algorithm_1, _on_the_relaxation, _on_regions, _on_algorithm_2, _on_rates)
    table = pd.DataFrame([claim for group in groups for claim in group(results)])
    words = {True: "agrees", False: "disagrees", None: "undecided"}
    return table.assign(verdict=[words[agrees] for agrees in table.pop("agrees")])


def _span(values: pd.Series | np.ndarray, form: str) -> str:
    ends = dict.fromkeys(format(end, form) for end in (np.nanmin(values), np.nanmax(values)))
    return " to ".join(ends)


def _by_method(table: pd.DataFrame, axis: str, column: str) -> pd.DataFrame:
    return table.pivot(index=axis, columns="method", values=column)


def _converged_in_time(runs: xr.Dataset) -> tuple[int, int]:
    done = (runs["status"] == Status.CONVERGED) & (runs["iterations"] <= _PAPER_ITERATIONS)
    return int(done.sum()), done.size


def _on_algorithm_1(results: PaperResults) -> Iterator[Claim]:
    count = results.sinr.sizes["realization"]
    for scenario, met in results.theorem.items():
        yield Claim(
            "Theorem 1",
            f"Its conditions usually hold ({scenario})",
            f"they hold in {met} of {count} draws",
            "more than half",
            met > count / 2,
        )
    runs = results.sinr.sel(label="admm")
    done = int((runs["status"] == Status.CONVERGED).sum())
    early, total = _converged_in_time(runs)
    yield Claim(
        "Algorithm 1",
        "It always converges (default schedule)",
        f"{done} of {total} runs converge, {early} within {_PAPER_ITERATIONS} iterations",
        "all converge",
        done == total,
    )
    done, total = _converged_in_time(results.literal)
    gap = _by_method(relaxation_table(results), "weight", "gap_percent")["admm-literal"].dropna()
    yield Claim(
        "Algorithm 1",
        "It always converges (literal schedule)",
        f"{done} of {total} runs converge; they end {gap.mean():.1f} % below the bound",
        "all converge",
        done == total,
    )


def _on_the_relaxation(results: PaperResults) -> Iterator[Claim]:
    table, solved = relaxation_table(results), solved_table(results).set_index("weight")
    means, gaps = (_by_method(table, "weight", name) for name in ("weighted_sinr", "gap_percent"))
    sides = means[abs(means.index - EQUAL_WEIGHT) > 0.15]
    apart = (100 * (sides["admm"] / sides["sdr"] - 1).abs()).max()
    yield Claim(
        "Fig. 2",
        "ADMM and SDR almost coincide on both sides",
        f"their means differ by at most {apart:.3f} % for λ ≤ 0.3 and λ ≥ 0.7",
        "within 1 %",
        bool(apart <= 1),
    )
    middle, count = means.loc[EQUAL_WEIGHT], solved["realizations"].iloc[0]
    loss, found = 100 * (1 - middle["admm"] / middle["sdr"]), solved["sdr"][EQUAL_WEIGHT]
    against = f"its mean is {-loss:+.1f} % from that of SDR's {found} solved draws"
    yield Claim(
        "Fig. 2",
        "At λ = 0.5 ADMM is about 1 % below SDR",
        f"{against if found else 'SDR solves no draw'}; ADMM is "
        f"{gaps['admm'][EQUAL_WEIGHT]:.1f} % below the relaxation's bound",
        "0.5 % to 2 % below SDR",
        bool(0.5 <= loss <= 2) if found else None,
    )
    yield Claim(
        "Table 1",
        "ADMM solves every realization",
        f"{_span(solved['admm'], 'd')} of {count} at each weight",
        "all",
        bool((solved["admm"] == count).all()),
    )
    ours, theirs = (
        100 * solved["sdr"] / count,
        100 * solved["paper_sdr"] / solved["paper_realizations"],
    )
    hard = theirs < 100
    shares = ", ".join(f"{share:.1f} % at λ = {weight}" for weight, share in ours[hard].items())
    yield Claim(
        "Table 1",
        "SDR solves 86.8 %, 4.0 % and 87.3 % at λ = 0.4, 0.5 and 0.6, and all elsewhere",
        f"{shares}, and {_span(ours[~hard], '.1f')} % elsewhere",
        "each within 10 points",
        bool(((ours - theirs).abs() <= 10).all()),
    )


def _on_regions(results: PaperResults) -> Iterator[Claim]:
    table = region_table(results).query("method != 'max-min'")
    means = to_decibels(_by_method(table, "weight", "weighted_sinr"))
    middle = means.loc[EQUAL_WEIGHT]
    for method, name in (("admm", "ADMM"), *_FORMS_OF_FP.items()):
        gain = middle[method] - middle[["zero-forcing", *_FIXED]].max()
        yield Claim(
            "Fig. 3",
            f"{name} reaches much higher SINRs than no RIS or a fixed one",
            f"its weighted SINR at λ = 0.5 is {gain:+.1f} dB from the best of those",
            "3 dB or more",
            bool(gain >= 3),
        )
    for method, name in (_FORMS_OF_FP | {"joint": "our joint"}).items():
        gains = means["admm"] - means[method]
        yield Claim(
            "Fig. 3",
            f"ADMM's region exceeds that of the weighted sum rate model (solved by {name})",
            f"its weighted SINR is {_span(gains, '+.1f')} dB from that over the weights, "
            f"{gains[EQUAL_WEIGHT]:+.1f} dB at λ = 0.5",
            "above at every weight",
            bool((gains > 0).all()),
        )


def _on_algorithm_2(results: PaperResults) -> Iterator[Claim]:
    for label, schedule in (("admm", "default"), ("admm-literal", "literal")):
        runs = results.iterations.sel(label=label)
        done, total = _converged_in_time(runs)
        yield Claim(
            "Fig. 4",
            f"Algorithm 2 converges in dozens of iterations ({schedule} schedule)",
            f"{done} of {total} runs within {_PAPER_ITERATIONS} iterations, median "
            f"{float(runs['iterations'].median()):.0f}, to a mean of "
            f"{float(runs['objective'].mean()):.2f} bit/s/Hz",
            f"more than half within {_PAPER_ITERATIONS}",
            done > total / 2,
        )
    falls = (results.iterations["history_objective"].diff("iteration") < -0.01).any("iteration")
    default, literal = (int(falls.sel(label=label).sum()) for label in ("admm", "admm-literal"))
    yield Claim(
        "Fig. 4",
        "The sum rate is not monotone over the iterations",
        f"it falls by over 0.01 bit/s/Hz in {default} of {total} runs (default schedule) and in "
        f"{literal} (literal)",
        "in some run of each",
        default > 0 and literal > 0,
    )


def _on_rates(results: PaperResults) -> Iterator[Claim]:
    table = power_table(results)
    rates = _by_method(table, "power_dbm", "sum_rate")
    seconds = _by_method(table, "power_dbm", "seconds_per_realization")
    fixed = rates[_FIXED]
    orders = {
        "A fixed RIS beats no RIS": fixed.min(axis=1) - rates["no-ris"],
        "ADMM and FP beat a fixed RIS": rates[["admm", "fp"]].min(axis=1) - fixed.max(axis=1),
    }
    for claim, gains in orders.items():
        measured = f"the least margin is {_span(gains, '+.2f')} bit/s/Hz over the powers"
        yield Claim("Fig. 5", claim, measured, "above at every power", bool((gains > 0).all()))
    unit, ahead = rates.loc[dbm(UNIT_POWER)], 100 * (rates["fp"] / rates["admm"] - 1)
    yield Claim(
        "Fig. 5",
        "FP and ADMM perform similarly",
        f"FP is {_span(ahead, '+.1f')} % from ADMM over the powers; at 0 dBm ADMM has "
        f"{unit['admm']:.2f} bit/s/Hz, FP {unit['fp']:.2f}, our orthogonal "
        f"{unit['orthogonal']:.2f} and our joint {unit['joint']:.2f}",
        "within 5 % at every power",
        bool((ahead.abs() <= 5).all()),
    )
    slower = seconds["fp"] / seconds["admm"]
    yield Claim(
        "Fig. 5",
        "ADMM costs much less than FP",
        f"FP takes {_span(slower, '.1f')} times as long over the powers",
        "twice or more at every power",
        bool((slower >= 2).all()),
    )
    lead = 100 * (rates["admm"] / rates["fp-equal-time"] - 1)
    yield Claim(
        "Fig. 5",
        "ADMM greatly outperforms FP in equal time",
        f"ADMM is {_span(lead, '+.1f')} % from FP over the powers, "
        f"{lead[dbm(UNIT_POWER)]:+.1f} % at 0 dBm",
        "5 % above at every power",
        bool((lead >= 5).all()),
    )
