"""All that `risbc report` makes of a result folder."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from risbc_torch.model.errors import InputError, unknown_name
from risbc_torch.report.convergence import TRACES, plot_convergence, traced_labels
from risbc_torch.report.curves import check_keys
from risbc_torch.report.figures import plot_cdf, plot_sweep
from risbc_torch.report.points import value_text
from risbc_torch.studies.dataset import gather, label_names, open_store, sweep_names


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The arguments of `plot_sweep`, for all figures of a study."""

    over: str | None = None
    curves: str | None = None
    panels: str | None = None
    confidence: float | None = 0.95
    style: dict[str, Any] = field(default_factory=dict)


class Selection:
    """The methods and sweep points of a folder that a report is about.

    Args:
        labels: the methods, in their order. By default all but those in `without`.
        renames: texts `OLD=NEW`.
        at: texts `KEY=VALUE`, each of which keeps one value of a swept key.
    """

    def __init__(
        self,
        folder: Path,
        labels: Sequence[str] = (),
        without: Sequence[str] = (),
        renames: Sequence[str] = (),
        at: Sequence[str] = (),
    ) -> None:
        self._store, self._at = open_store(folder), at
        known = [method["label"] for method in self._store.manifest["methods"]]
        dropped = label_names(known, without) if without else {}
        kept = [label for label in label_names(known, labels or None) if label not in dropped]
        new = _renames(renames, known)
        self.labels = label_names(known, {label: new.get(label, label) for label in kept})

    def load(self, extras: bool) -> xr.Dataset:
        """The results, as from `load_results`."""
        return self._narrowed(gather(self._store, surplus=True, extras=extras, labels=self.labels))

    def traces(self) -> xr.Dataset | None:
        """The methods that have histories, with the traces of their objective alone."""
        labels = {
            label: new
            for label, new in self.labels.items()
            if any("history" in name.extras for name in self._store.names(label))
        }
        if not labels:
            return None
        return self._narrowed(gather(self._store, surplus=True, extras=TRACES, labels=labels))

    def _narrowed(self, results: xr.Dataset) -> xr.Dataset:
        kept: dict[str, list[Any]] = {}
        for text in self._at:
            key, _, wanted = (part.strip() for part in text.partition("="))
            check_keys(results, at=key)
            values = {value_text(results, key, v): v for v in results[key].values.tolist()}
            matches = [v for shown, v in values.items() if _plain(wanted) in _spellings(shown)]
            if not matches:
                raise unknown_name(f"value of {key}", wanted, values)
            kept[key] = list(dict.fromkeys(kept.get(key, []) + matches))
        return results.sel(kept)


def _plain(text: str) -> str:
    return re.sub(r"[\s()\[\]]", "", text).replace("−", "-").lower()


def _spellings(shown: str) -> tuple[str, str]:
    """A value as the tables show it, and without its unit."""
    return _plain(shown), _plain(re.sub(r" [A-Za-z]+$", "", shown))


def _renames(texts: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """A label may itself hold an equals sign, so the longest known one that fits is meant."""
    renames: dict[str, str] = {}
    for text in texts:
        fitting = [label for label in known if re.match(rf"{re.escape(label)}\s*=", text)]
        if not fitting and "=" not in text:
            raise InputError(f"Cannot read --rename {text!r}. Write OLD=NEW.")
        if not fitting:
            raise unknown_name("label", text.partition("=")[0].strip(), known)
        old = max(fitting, key=len)
        if old in renames:
            raise InputError(f"{old!r} is renamed twice. Keep one.")
        renames[old] = text[len(old) :].partition("=")[2].strip()
    return renames


def swept_axes(results: xr.Dataset, layout: Layout) -> list[str]:
    """The keys that get a figure with them on the x-axis, once the layout is seen to fit."""
    check_keys(results, over=layout.over, curves=layout.curves, panels=layout.panels)
    free = [name for name in sweep_names(results) if name not in (layout.curves, layout.panels)]
    keys = [layout.over] if layout.over else [name for name in free if results.sizes[name] > 1]
    if layout.style.get("xlabel") is not None and len(keys) > 1:
        raise InputError(f"--xlabel names one axis. Choose it with --over {' or '.join(keys)}.")
    if layout.style.get("ylabel") is not None and len(set(results["problem"].values)) > 1:
        raise InputError("--ylabel names one objective. Choose the methods of one with --label.")
    return keys


def study_figures(
    results: xr.Dataset, traces: xr.Dataset | None, layout: Layout
) -> Iterator[tuple[str, Figure]]:
    """All figures of a study, each with its file name. Objectives of two kinds never share one."""
    shared: dict[str, Any] = {"curves": layout.curves, "panels": layout.panels}
    unnamed = {key: value for key, value in layout.style.items() if key not in ("xlabel", "ylabel")}
    for kind, group in _by_objective(results):
        for key in swept_axes(results, layout):
            figure = plot_sweep(group, key, confidence=layout.confidence, **shared, **layout.style)
            yield f"{kind}-over-{key}", figure
        yield f"{kind}-cdf", plot_cdf(group, **shared, **unnamed)
    for kind, group in [] if traces is None else _by_objective(traces):
        if traced_labels(group):
            figure = plot_convergence(group, confidence=layout.confidence, **shared, **unnamed)
            yield f"{kind}-convergence", figure


def _by_objective(results: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    light = results.drop_vars(["theta", "precoders", "sinr"], errors="ignore")
    for kind in dict.fromkeys(results["problem"].values.tolist()):
        yield kind, light.isel(label=results["problem"].values == kind)
