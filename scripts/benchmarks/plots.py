"""Draws the results as SVG. The same results give the same bytes, and the colours suit light and dark pages."""

from pathlib import Path
from typing import Any

import matplotlib  # type: ignore
from matplotlib.figure import Figure  # type: ignore
from matplotlib.ticker import LogLocator  # type: ignore

from results import Figures, Results, Rows, shown

INK = "#7d8590"
COLOURS = {"Tagline": "#2f81f7", "OVS-DPDK": "#d9730d", "rte_acl": "#2da07a"}
MARKERS = {"Tagline": "o", "OVS-DPDK": "s", "rte_acl": "^"}
PERCENTILES = {"p50": "o", "p99": "s", "p99.9": "^"}
WIDTH_INCHES = 8

STYLE = {
    "svg.fonttype": "none", "svg.hashsalt": "tagline", "font.size": 10, "axes.titlesize": 10,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK, "axes.labelcolor": INK, "axes.edgecolor": INK, "xtick.color": INK, "ytick.color": INK,
    "axes.spines.top": False, "axes.spines.right": False, "axes.axisbelow": True,
    "grid.color": INK, "grid.alpha": 0.25, "legend.frameon": False, "lines.markersize": 5,
}


def panels(count: int, height: float, **sharing: bool) -> tuple[Any, list[Any]]:
    figure = Figure(figsize=(WIDTH_INCHES, height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **sharing)[0])


def short(value: float, _position: object) -> str:
    """A tick's label: 100, 10k, 1M."""
    return f"{value / 1e6:g}M" if value >= 1e6 else f"{value / 1e3:g}k" if value >= 1e3 else f"{value:g}"


def against_peers(results: Results) -> Any:
    """A pair of bars for each workload, with the median ratio at the end of Tagline's."""
    titles = {"OVS-DPDK": "Open vSwitch on DPDK, at 1,000 flows", "rte_acl": "DPDK's rte_acl, look-ups alone"}
    found = {"OVS-DPDK": results.medians("rate"), "rte_acl": results.medians("acl")}
    tables = {peer: rows for peer, rows in found.items() if rows}
    if not tables:
        return None
    figure, axes = panels(len(tables), 1.3 + 0.42 * max(map(len, tables.values())))
    for panel, (peer, rows) in zip(axes, tables.items()):
        places = range(len(rows))
        ours, _ = (panel.barh([place + offset for place in places], [row[side] for row in rows.values()], 0.36,
                              color=COLOURS[side], label=label)
                   for side, offset, label in (("Tagline", -0.19, "Tagline, at 100,000 flows"), (peer, 0.19, titles[peer])))
        panel.bar_label(ours, [f"{shown(row['ratio'])}×" for row in rows.values()], padding=3)
        panel.set_yticks(places, [Path(name).name for name in rows])
        panel.tick_params(axis="y", length=0)
        panel.invert_yaxis()
        panel.margins(x=0.18)
        panel.set_xlabel("million packets a second, one core")
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, borderpad=0.2, handlelength=1)
    return figure


def sweep(rows: Rows, variable: str) -> Any:
    """A panel for each workload, with a line for each side that was measured."""
    workloads: dict[str, list[Figures]] = {}
    for row, figures in sorted(rows.items(), key=lambda item: item[1][variable]):
        workloads.setdefault(row.rpartition(", ")[0], []).append(figures)
    if not workloads:
        return None
    figure, axes = panels(len(workloads), 3, sharey=True)
    lines = {}
    for panel, (name, points) in zip(axes, sorted(workloads.items())):
        for side, colour in COLOURS.items():
            if measured := [(point[variable], point[side]) for point in points if side in point]:
                lines[side], = panel.plot(*zip(*measured), color=colour, marker=MARKERS[side], clip_on=False)
        panel.set(title=Path(name).name, xlabel=variable, xscale="log")
        panel.xaxis.set_major_locator(LogLocator(numticks=10))
        panel.xaxis.set_major_formatter(short)
        panel.minorticks_off()
        panel.grid(axis="y")
    axes[0].set_ylim(0, 1.1 * max(figures.get(side, 0) for figures in rows.values() for side in COLOURS))
    axes[0].set_ylabel("million packets a second")
    axes[-1].legend(lines.values(), lines.keys(), loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def latencies(rows: Rows) -> Any:
    if not rows:
        return None
    figure, (panel,) = panels(1, 1 + 0.27 * len(rows))
    names = [Path(name).name for name in rows]
    for (percentile, marker), colour in zip(PERCENTILES.items(), COLOURS.values()):
        panel.plot([row[percentile] for row in rows.values()], names, marker, color=colour, label=percentile)
    panel.set(xscale="log", xlabel="microseconds for a frame's batch to cross the engine")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:,g}")
    panel.minorticks_off()
    panel.margins(y=0.6 / len(rows))
    panel.invert_yaxis()
    panel.grid()
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def draw_plots(results: Results, folder: Path) -> None:
    """Draws each plot that has results."""
    folder.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(STYLE):
        figures = {
            "peers": against_peers(results),
            "flows": sweep(results.medians("flows"), "flows"),
            "rules": sweep(results.medians("rules"), "rules"),
            "latency": latencies(results.medians("latency")),
        }
        for name, figure in figures.items():
            if figure:
                figure.savefig(folder / f"{name}.svg", transparent=True, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
