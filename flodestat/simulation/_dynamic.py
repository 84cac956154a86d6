"""Trials that follow a first- or second-order differential equation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from flodestat._arguments import whole
from flodestat.simulation._draws import (
    EFFECT_SPLINES,
    INPUT_SPLINES,
    Responses,
    departure_shapes,
    draw,
)
from flodestat.simulation._quadrature import (
    Array,
    FineGrid,
    Function,
    bsplines,
    impulse_response,
    solve,
)
from flodestat.simulation._record import Simulation, observe
from flodestat.simulation._study import Coefficient, Seed, Study, coefficients, number

ALPHA, DAMPING, STIFFNESS = 4.0, 5.0, 120.0
# The fine grid has to resolve the fastest decay, so its size is bounded by bounding that.
MAX_RATE = 1e4


def _spline(weights: list[float], time: Array) -> Array:
    return bsplines(time, len(weights)) @ np.array(weights)


def _ramp(time: Array) -> Array:
    return 150 * (1 + time)


def _sinusoids(time: Array) -> Array:
    return np.stack([np.sin(np.pi * time + 1), np.cos(np.pi * time + 1)], axis=-1)


def _draw_inputs(order: int, n_trials: int, rng: np.random.Generator) -> tuple[Function, Array]:
    """Return the input's shapes as a function of time, and each trial's weights on them."""
    if order == 2:
        return partial(bsplines, size=INPUT_SPLINES), rng.standard_normal((n_trials, INPUT_SPLINES))
    # sin(a + shift) = cos(shift) sin(a) + sin(shift) cos(a): two shapes span every input.
    scale, shift = rng.normal(1.0, 0.5, n_trials), rng.uniform(-0.8, 1.4, n_trials)
    return _sinusoids, scale[:, None] * np.column_stack([np.cos(shift), np.sin(shift)])


# The defaults for each order of dynamics: B_0 and B_1, and the spreads.
_COEFFICIENTS: dict[int, tuple[Coefficient, Coefficient]] = {
    1: (
        partial(_spline, [-5, 5, 10, 18.75, 27.5, 36.25, 45, 40, 40, 40]),
        partial(_spline, [3, 3, 45, 42, 37.5, 27, 22.5, 15, 10.5, 10.5]),
    ),
    2: (0.0, _ramp),
}
_SPREADS = {
    1: {"noise": 0.1**0.5, "trial": 50**0.5, "initial": 5**0.5, "group": 5.0},
    2: {"noise": 0.05, "trial": 20.0, "initial": 1.0, "group": 20.0},
}


def simulate_flode(
    n_trials: int = 100,
    n_points: int = 50,
    alpha: float | Mapping[Any, float] = ALPHA,
    rng: Seed = None,
    *,
    coef: Mapping[str, Coefficient] | None = None,
    noise_sd: float | None = None,
    noise_ar: float = 0.0,
    trial_sd: float | None = None,
    initial_sd: float | None = None,
    n_groups: int | None = None,
    group_sd: float | None = None,
    order: int = 1,
    damping: float = DAMPING,
    stiffness: float = STIFFNESS,
) -> Simulation:
    """Simulate trials from a functional linear differential equation.

    With the force ``f(t) = B_0(t) + B_1(t) x(t) + delta(t)``, each trial solves
    ``y' = -alpha y + f``, or ``y'' = -damping y' - stiffness y + f``, and is observed with noise.

    Parameters
    ----------
    n_trials, n_points : int
        The number of trials, and of equally spaced times from 0 to 1.
    alpha : float or mapping
        The buffering, from 0 to 10,000. A mapping from level to alpha adds the trial-level column
        ``load``, whose levels the trials take in turn.
    rng : int or numpy.random.Generator, optional
        The seed or source of randomness.
    coef : mapping, optional
        Replaces B_0 (key ``"Intercept"``) or B_1 (key ``"x"``) by a constant, or by a function of
        an array of times.
    noise_sd : float, optional
        The standard deviation of the measurement noise.
    noise_ar : float
        The correlation of neighbouring samples of the noise, a stationary AR(1) process.
    trial_sd : float, optional
        The standard deviation of the coefficients of delta on 10 cubic B-splines.
    initial_sd : float, optional
        The standard deviation of y(0). That of y'(0), when ``order=2``, is five times as large.
    n_groups : int, optional
        Nests the trials in this many subjects, numbered from 0 in the column ``subject``. The last
        has about three times as many trials as the first. Each has its own B_0 and B_1.
    group_sd : float, optional
        The standard deviation of the coefficients, on 10 cubic B-splines, of a subject's
        departures from B_0 and B_1.
    order : {1, 2}
        The order of the equation.
    damping, stiffness : float
        The dynamics when ``order=2``.

    Returns
    -------
    Simulation
        The trials as ``data``, with columns ``y`` and ``x``, and the truth.

    Notes
    -----
    The design and the default spreads depend on the order. The first is the paper's.

    ============  ================================  ==============================
    Part          ``order=1``                       ``order=2``
    ============  ================================  ==============================
    x             a sinusoid of random size, phase  N(0, 1) weights on 7 B-splines
    B_0           rises from -5 to about 40         0
    B_1           3, up to about 40, down to 10.5   150 (1 + t)
    `noise_sd`    sqrt(0.1)                         0.05
    `trial_sd`    sqrt(50)                          20
    `initial_sd`  sqrt(5)                           1
    `group_sd`    5                                 20
    ============  ================================  ==============================

    Examples
    --------
    >>> from flodestat.simulation import simulate_flode
    >>> simulate_flode(alpha=2.0, rng=0).data["y"].shape
    (100, 50)
    >>> simulate_flode(alpha={"light": 2, "heavy": 6}, coef={"x": 20}, rng=0).alpha.to_dict()
    {'light': 2.0, 'heavy': 6.0}
    """
    systems, dynamics = _dynamics(order, alpha, damping, stiffness)
    default = _SPREADS[order]
    study = Study(
        n_trials,
        n_points,
        default["noise"] if noise_sd is None else noise_sd,
        noise_ar,
        default["trial"] if trial_sd is None else trial_sd,
        n_groups,
        default["group"] if group_sd is None else group_sd,
    )
    initial_sd = default["initial"] if initial_sd is None else number("initial_sd", initial_sd)
    terms = coefficients(coef, *_COEFFICIENTS[order])
    if len(systems) > n_trials:
        raise ValueError(f"alpha has {len(systems)} levels, so n_trials must be at least that.")

    rng = np.random.default_rng(rng)
    shapes, inputs = _draw_inputs(order, n_trials, rng)
    draws, noise = draw(study, inputs, [initial_sd, 5 * initial_sd][:order], rng)
    conditions = [_respond(system, shapes, terms, study) for system in systems]
    time = np.linspace(0.0, 1.0, n_points)
    surface = partial(_surfaces, systems, time, terms["x"](time))
    return observe(draws, noise, conditions, shapes, terms, _surface=surface, **dynamics)


def _dynamics(
    order: int, alpha: float | Mapping[Any, float], damping: float, stiffness: float
) -> tuple[list[Array], dict[str, Any]]:
    """Return each condition's matrix A in ``z' = A z``, and the parameters to report."""
    if whole("order", order, 1) > 2:
        raise ValueError(f"order must be 1 or 2, not {order}.")
    damping = number("damping", damping, high=MAX_RATE)
    stiffness = number("stiffness", stiffness, high=MAX_RATE**2)
    if order == 2:
        if not np.isscalar(alpha) or alpha != ALPHA:
            raise ValueError("alpha belongs to order=1; with order=2, set damping and stiffness.")
        system = np.array([[0.0, 1.0], [-stiffness, -damping]])
        return [system], {"damping": damping, "stiffness": stiffness}
    if (damping, stiffness) != (DAMPING, STIFFNESS):
        raise ValueError("damping and stiffness need order=2; with order=1, set alpha.")
    if not isinstance(alpha, Mapping | pd.Series):
        rate = number("alpha", alpha, high=MAX_RATE)
        return [np.array([[-rate]])], {"alpha": rate}
    if len(alpha) == 0:
        raise ValueError("alpha is empty: give a number, or an alpha for each level.")
    rates = {key: number(f"alpha[{key!r}]", value, high=MAX_RATE) for key, value in alpha.items()}
    levels = pd.Index(list(rates), name="load", tupleize_cols=False)
    by_level = pd.Series(list(rates.values()), index=levels, name="alpha")
    return [np.array([[-rate]]) for rate in rates.values()], {"alpha": by_level}


def _respond(
    system: Array, shapes: Function, terms: dict[str, Function], study: Study
) -> Responses:
    """Solve the equation once for each ingredient of a trial."""
    grid = FineGrid(study.n_points, np.abs(np.linalg.eigvals(system)).max())
    nodes, inputs = grid.nodes, shapes(grid.nodes)
    forces = [
        terms["Intercept"](nodes)[..., None],
        terms["x"](nodes)[..., None] * inputs,
        bsplines(nodes, EFFECT_SPLINES),
        departure_shapes(nodes, inputs, study),
    ]
    return Responses(*solve(system, forces, grid))


def _surfaces(systems: list[Array], time: Array, slope: Array) -> Array:
    """Stack each condition's ``impulse(t - s) B_1(s)``, one under another."""
    impulses = [impulse_response(system, time)[:, 0] for system in systems]
    return np.vstack([np.tril(toeplitz(impulse) * slope) for impulse in impulses])
