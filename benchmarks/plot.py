"""The plot of gap against time."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker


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
