"""Draw the README's figure: ``python docs/figures/gait.py``."""

from pathlib import Path

from matplotlib.figure import Figure

import flodestat as fs

if __name__ == "__main__":
    gait = fs.datasets.load_gait()
    res = fs.flode("paw ~ biceps + triceps", gait).fit()
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    data, coefficients = figure.subplots(2, 3)
    gait.plot(["paw", "biceps", "triceps"], ax=data)
    data[0].legend(frameon=False, fontsize="small", loc="upper left")
    res.plot_coef(ax=coefficients)
    figure.suptitle(f"{len(gait)} simulated gait cycles, and the coefficients that flode estimates")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
