"""Draw docs/figures/bounce.png: the default filter on one simulated run of the paper's ball."""

import io
from pathlib import Path
from typing import Any

import jax
import matplotlib as mpl
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

import memjax as mj
from benchmarks.paper import measure, simulate
from benchmarks.scenarios import SCENARIOS

_PATH = Path(__file__).parents[1] / "docs" / "figures" / "bounce.png"
_BLUE, _ORANGE, _INK, _GREY = "#1f6fb5", "#ee7a1a", "#1b1f24", "#6a737d"
_STYLE = {
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "xtick.color": _GREY,
    "ytick.color": _GREY,
}
_NAMES = ("height (m)", "velocity (m/s)")


def _series(axes: list[Any], ts: np.ndarray, result: mj.Result, states: np.ndarray, ys: np.ndarray) -> None:
    for axis, name, mean, std, truth in zip(axes, _NAMES, result.mean.T, result.std.T, states.T, strict=True):
        axis.plot(ts, truth, color=_INK, lw=1.1, label="true path", zorder=3)
        axis.plot(ts, mean, color=_BLUE, lw=1.6, label="filter's mean")
        axis.fill_between(ts, mean - 2 * std, mean + 2 * std, color=_BLUE, alpha=0.2, lw=0, label="± 2 deviations")
        axis.set(ylabel=name, xlim=(0, 1.01 * ts[-1]))
    axes[0].plot(ts, ys, "o", color=_ORANGE, ms=5.5, mec="white", mew=0.6, label="samples", zorder=4)
    axes[0].tick_params(labelbottom=False)
    axes[1].set_xlabel("time (s)")


def _snapshot(axis: Any, belief: mj.Belief, state: np.ndarray) -> None:
    heights, velocities = np.linspace(1e-6, 0.25, 200), np.linspace(-6.5, 5.5, 400)
    density = np.exp(belief.log_density(np.stack(np.meshgrid(heights, velocities), -1)))
    colours = LinearSegmentedColormap.from_list("belief", ["white", "#8fbbe0", _BLUE, "#123f68"])
    axis.contourf(heights, velocities, density, np.linspace(0.02, 1, 12) * density.max(), cmap=colours)
    axis.plot(*state, "o", color=_INK, mec="white", ms=7, clip_on=False, zorder=4)
    axis.annotate("truth", state, (0, -20), textcoords="offset points", color=_INK)
    for sheet, weight in enumerate(belief.weights[0]):
        speed = float(belief.density(sheet=sheet).mean[1])
        text = f"{weight:.0%} {'bounced' if speed > 0 else 'still falling'}"
        axis.text(0.02, speed - np.sign(speed) * 1.4, text, color=_BLUE, va="center")
    axis.set(xlabel=_NAMES[0], ylabel=_NAMES[1], xlim=(0, heights[-1]), xticks=[0, 0.1, 0.2])
    axis.set_title(f"the belief at {belief.time:.2f} s", fontsize="medium")


def draw(ts: np.ndarray, result: mj.Result, states: np.ndarray, ys: np.ndarray) -> Figure:
    """Draw the run, and the belief at the time when its velocity is least certain."""
    k = int(np.argmax(result.std[:, 1]))
    figure = Figure((9, 4.4), layout="constrained")
    axes = figure.subplot_mosaic("hb;vb", width_ratios=(2.5, 1))
    _series([axes["h"], axes["v"]], ts, result, states, ys)
    _snapshot(axes["b"], result.belief[k], states[k])
    for name in "hv":
        axes[name].axvline(ts[k], color=_GREY, lw=0.9, ls=":", zorder=0)
    figure.legend(*axes["h"].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.align_ylabels()
    return figure


def _save(figure: Figure) -> None:
    """Write the figure at twice its displayed size, in 256 colours to keep the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200)
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[np.asarray(image)[0, 0]] = 255  # Averaging with similar colours has greyed the background.
    image.putpalette(palette.ravel().tolist())
    image.save(_PATH, optimize=True)


def main() -> None:
    """Simulate 2.5 s, keep a sample every 0.1 s, filter and draw."""
    jax.config.update("jax_enable_x64", True)
    steps = np.arange(1, 501)
    scenario, ts = SCENARIOS["paper"](), steps / 200
    data = measure(simulate(scenario, ts, 1))
    ys = np.where(steps % 20 == 0, data.ys[0], np.nan)
    result = mj.MomentFilter(scenario.system, scenario.sensor).run(scenario.prior, ts, ys, t0=0.0)
    if not result.ok:
        raise RuntimeError("The filter does not trust this run.")
    with mpl.rc_context(_STYLE):
        _save(draw(ts, result, data.states[0], ys))


if __name__ == "__main__":
    main()
