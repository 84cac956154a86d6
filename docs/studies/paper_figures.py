"""The figures of the paper's study."""

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours; the markers tell the fits apart without them.
STYLES = {
    "default": {"color": "#0072B2", "marker": "o", "label": "flode, default"},
    "published": {"color": "#D55E00", "marker": "s", "label": "flode, published"},
    "fhist": {"color": "#009E73", "marker": "^", "label": "fhist"},
    "fconc": {"color": "#CC79A7", "marker": "D", "label": "fconc"},
}
ERRORS = {
    "alpha error": r"error of $\alpha$",
    "B0 IE": "integrated error of $B_0$",
    "B1 IE": "integrated error of $B_1$",
}


def design_name(design):
    return "fhist" if design == "fhist" else f"flode, alpha = {design:g}"


def save(run, name, figure):
    """Write a PNG with a palette, which is a third of the size."""
    run.output.mkdir(parents=True, exist_ok=True)
    path = run.output / f"{name}.png"
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=0)
    small.save(path, optimize=True)


def _grid(title, rows, columns, height, **options):
    figure = Figure(figsize=(10, height), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, **options)


def _spreads(axis, rows, key, values):
    """Draw each fit's median, quartiles and range at each level of `key`."""
    levels = rows[key].unique()
    fits = [fit for fit in STYLES if values[rows["fit"] == fit].notna().any()]
    for i, fit in enumerate(fits):
        groups = values[rows["fit"] == fit].groupby(rows[key], sort=False)
        low, first, median, third, high = (groups.quantile(q / 4)[levels] for q in range(5))
        places = np.arange(len(levels)) + (i - (len(fits) - 1) / 2) * 0.6 / len(fits)
        axis.vlines(places, low, high, color=STYLES[fit]["color"], linewidth=0.8)
        axis.vlines(places, first, third, color=STYLES[fit]["color"], linewidth=3)
        axis.plot(places, median, linestyle="", markersize=5, mfc="white", **STYLES[fit])
    names = [level if isinstance(level, str) else f"{level:g}" for level in levels]
    axis.set_xticks(range(len(levels)), names)


def _legend(figure, axis):
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _error_panels(axes, rows, key):
    for axis, (column, label) in zip(axes, ERRORS.items(), strict=True):
        axis.axhline(0, color="grey", linewidth=0.8)
        _spreads(axis, rows, key, -rows[column])
        axis.set_ylabel(label)


def errors(rows):
    figure, axes = _grid("Estimate less truth, on simulated data", 1, 3, 3.8)
    _error_panels(axes, rows, "alpha")
    for axis in axes:
        axis.set_xlabel(r"true $\alpha$")
    return _legend(figure, axes[0])


def trials(rows):
    figure, axes = _grid("Estimate less truth, on simulated data", 3, 3, 7.5, sharex=True)
    for column, (alpha, part) in zip(axes.T, rows.groupby("alpha"), strict=True):
        _error_panels(column, part, "trials")
        column[0].set_title(rf"$\alpha$ = {alpha:g}")
        column[-1].set_xlabel("trials")
    return _legend(figure, axes[0, 0])


def models(rows):
    figure, axes = _grid("The three models, on simulated data", 2, 1, 6.5, sharex=True)
    labels = {"ISE": "log ISE of the surface", "MAPE": "log MAPE on new trials"}
    for axis, (column, label) in zip(axes, labels.items(), strict=True):
        _spreads(axis, rows, "design", np.log(rows[column]))
        axis.axvline(rows["design"].nunique() - 1.5, color="grey", linewidth=0.8)
        axis.set_ylabel(label)
    axes[-1].set_xlabel(r"design: flode with this $\alpha$, or fhist")
    return _legend(figure, axes[-1])


def surfaces(columns):
    title = "True and estimated surfaces, on one simulated data set of each design"
    figure, axes = _grid(title, 4, len(columns), 9.5, sharex=True, sharey=True)
    for column, (design, tables) in zip(axes.T, columns.items(), strict=True):
        reach = tables["truth"].abs().max(axis=None)
        for axis, (fit, table) in zip(column, tables.items(), strict=True):
            values = np.ma.array(table, mask=~np.tri(len(table), dtype=bool))
            scale = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            mesh = axis.pcolormesh(table.columns, table.index, values, **scale)
            axis.set_facecolor("#E0E0E0")
            name = STYLES[fit]["label"] if fit in STYLES else fit
            axis.text(0.96, 0.05, name, ha="right", transform=axis.transAxes)
            axis.set(xlabel="s, input time", ylabel="t, response time")
            axis.label_outer()
        column[0].set_title(f"data: {design_name(design)}", fontsize="medium")
        figure.colorbar(mesh, ax=column, location="bottom", pad=0.01, label="effect on y")
    return figure


def steps(rng, count=20, slope=15):
    """Draw the exact solutions of ``y' = -alpha y + slope x`` for inputs that step on and off."""
    time = np.linspace(0, 1, 401)
    start, length, height = rng.uniform([0.1, 0.15, 0.5], [0.45, 0.35, 2], (count, 3)).T[..., None]
    initial = rng.normal(0, 2, (count, 1))
    panels = {"input": height * ((start <= time) & (time < start + length))}
    for alpha in (1, 4, 12):
        on, off = (np.exp(-alpha * np.maximum(time - edge, 0)) for edge in (start, start + length))
        forced = slope * height * (off - on) / alpha
        panels[rf"$\alpha$ = {alpha}"] = initial * np.exp(-alpha * time) + forced
    figure, axes = _grid("Simulated step inputs, and the responses to them", 1, 4, 3)
    marked = np.argmax(height * length)
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        axis.plot(time, curves.T, color="#BBBBBB", linewidth=0.7)
        axis.plot(time, curves[marked], color="#D55E00", linewidth=2)
        axis.set(title=title, xlabel="time", ylabel="x" if axis is axes[0] else "y")
    for axis in axes[2:]:
        axis.set_ylim(axes[1].get_ylim())
    return figure
