"""The table and the plot."""

import importlib.metadata
import os
import platform

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

from benchmarks.timing import is_ours

PACKAGES = [
    "jax",
    "optax",
    "numpy",
    "scipy",
    "scikit-learn",
    "glum",
    "skglm",
    "celer",
    "piqp",
    "cvxpy",
    "fht-cpu",
    "optimistix",
    "qpax",
]
OWN_COLUMNS = ("jaxsketch", "exact Newton")


def machine():
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    device = jax.devices()[0]
    return f"Device: {device.device_kind} ({device.platform}), {os.cpu_count()} {platform.machine()} cores. {versions}."


def markdown(rows):
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _seconds(result):
    return "" if result is None else f"{'' if result['reached'] else 'over '}{result['seconds']:.3g}"


def table(results):
    rows = [["Case", "jaxsketch, s", "In gradients", "Exact Newton, s", "Others, s", "Speed-up", "Compile; copy, s"]]
    for title, case in results.items():
        contenders = case["contenders"]
        ours = contenders["jaxsketch"]
        others = sorted(
            (name for name in contenders if name not in OWN_COLUMNS), key=lambda name: contenders[name]["seconds"]
        )
        peers = [contenders[name] for name in others if not is_ours(name) and contenders[name]["reached"]]
        row = [
            title,
            _seconds(ours),
            f"{ours['seconds'] / case['gradient']:.0f}" if case["gradient"] else "",
            _seconds(contenders.get("exact Newton")),
            "; ".join(f"{name} {_seconds(contenders[name])}" for name in others),
            f"**{peers[0]['seconds'] / ours['seconds']:.3g}×**" if peers and ours["reached"] else "",
            f"{ours['compile']:.1f}" + (f"; {case['copy']:.2g}" if case["copy"] else ""),
        ]
        rows.append(row)
    return markdown(rows)


def plot(results, path):
    """Each point is a whole solve at one tolerance, at the least time of any solve that was as accurate."""
    figure, axes = plt.subplots(1, len(results), figsize=(4.6 * len(results), 3.9), sharey=True, squeeze=False)
    colors, handles = {}, {}
    for axis, (title, case) in zip(axes[0], results.items(), strict=True):
        for name, result in case["contenders"].items():
            seconds, gaps = zip(*sorted(result["trail"], key=lambda point: -point[1]), strict=True)
            seconds = np.minimum.accumulate(seconds[::-1])[::-1]
            color = colors.setdefault(name, f"C{len(colors)}")
            (handles[name],) = axis.loglog(seconds, [max(gap, 1e-15) for gap in gaps], "o-", color=color)
        axis.axhline(1e-8, color="gray", linestyle=":")
        axis.set(title=title, xlabel="time, s")
        axis.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        axis.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0, 0].set_ylabel("relative objective gap")
    figure.legend(handles.values(), handles.keys(), loc="lower center", ncols=len(handles), frameon=False)
    figure.tight_layout(rect=(0, 0.08, 1, 1))
    figure.savefig(path, dpi=110)
