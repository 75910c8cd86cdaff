"""The tables."""

import importlib.metadata
import os
import platform

import jax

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


def machine(packages=PACKAGES):
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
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
