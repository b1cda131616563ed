"""Draws the experiments. This is the only module that imports matplotlib."""

from __future__ import annotations

import io
import itertools
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from bridge.scenario.trials import BETWEEN_SERVICES, KINDS, Trial, grouped, mean_count, mode_name

# Colour-blind readers can tell these colours apart. Lines often coincide, so each has its own dashes and marker too.
_LINE_STYLES = (("#000000", "-", "s"), ("#D55E00", "--", "o"), ("#E69F00", "-.", "^"), ("#0072B2", ":", "x"))
_SERIES = (("calls", "#56B4E9", "--"), ("replies", "#0072B2", ":"), ("probes", "#D55E00", "-"))
_PLACES = {"python": "Python services", "beam": "BEAM services", "mixed": "Python and BEAM services"}


def draw(sweep: Sequence[Trial], series: Sequence[Trial], place: str) -> list[bytes]:
    """Returns the plots as PNG data, in the order of `experiments.PLOTS`."""
    figures = [
        _against_size(sweep, BETWEEN_SERVICES, "Messages between services", place),
        _against_size(sweep, ("probes",), "Probes", place),
        _against_size(sweep, KINDS, "All messages", place),
        _over_time(series, place),
    ]
    return [_png(figure) for figure in figures]


def _against_size(trials: Sequence[Trial], kinds: Sequence[str], title: str, place: str) -> Figure:
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes, groups = figure.subplots(), grouped(trials)
    sizes = sorted({size for size, _ in groups})
    for delay_ms, (colour, dashes, marker) in zip(
        dict.fromkeys(each for _, each in groups), itertools.cycle(_LINE_STYLES)
    ):
        means = [mean_count(groups[size, delay_ms], kinds) for size in sizes]
        axes.plot(sizes, means, color=colour, ls=dashes, marker=marker, fillstyle="none", label=mode_name(delay_ms))
    axes.set(title=title, xlabel=_PLACES[place], ylabel="mean for one run")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.legend(frameon=False)
    _tidy(axes)
    return figure


def _over_time(trials: Sequence[Trial], place: str) -> Figure:
    figure = Figure(figsize=(10.4, 3.4), layout="constrained")
    panels = figure.subplots(1, len(trials), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (_, delay_ms, _, outcome) in zip(panels, trials, strict=True):
        for kind, colour, dashes in _SERIES:
            points = sorted((at_ms / 1000, count) for (at_ms, each), count in outcome.traffic.items() if each == kind)
            points = [(0, 0), *points, (max([outcome.seconds, *(at for at, _ in points)]), 0)]
            totals = list(itertools.accumulate(count for _, count in points))
            axes.step([at for at, _ in points], totals, where="post", color=colour, ls=dashes, label=kind)
        for closed, reported in outcome.detections[:1]:
            axes.axvline(closed / 1000, color="#999999", lw=3, alpha=0.5, label="deadlock forms")
            axes.axvline(reported / 1000, color="black", lw=1, ls="--", label="deadlock reported")
        axes.set(title=mode_name(delay_ms), xlabel="seconds")
        _tidy(axes)
    panels[0].set_ylabel("messages so far")
    figure.suptitle(f"One system of {trials[0].size:,} {_PLACES[place]}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _tidy(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _png(figure: Figure) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=90)
    return data.getvalue()
