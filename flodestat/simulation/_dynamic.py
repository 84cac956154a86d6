"""Trials that follow a first- or second-order differential equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from flodestat._arguments import whole
from flodestat.simulation._arguments import (
    Coefficient,
    Function,
    Seed,
    Settings,
    coefficients,
    number,
)
from flodestat.simulation._draws import (
    EFFECT_SPLINES,
    INPUT_SPLINES,
    Draws,
    Responses,
    departure_shapes,
    draw_subjects,
    observe,
)
from flodestat.simulation._quadrature import Array, FineGrid, bsplines, impulse_response, solve
from flodestat.simulation._record import Simulation, as_coef, as_data

ALPHA, DAMPING, STIFFNESS = 4.0, 5.0, 120.0
# The fine grid has to resolve the fastest decay, so its size is bounded by bounding that.
MAX_RATE = 1e4


def _spline(weights: list[float], time: Array) -> Array:
    return bsplines(time, len(weights)) @ np.array(weights)


def _ramp(time: Array) -> Array:
    return 150 * (1 + time)


def _sinusoids(time: Array) -> Array:
    return np.stack([np.sin(np.pi * time + 1), np.cos(np.pi * time + 1)], axis=-1)


def _draw_sinusoids(n_trials: int, rng: np.random.Generator) -> Array:
    # sin(a + shift) = cos(shift) sin(a) + sin(shift) cos(a): two shapes span every input.
    scale, shift = rng.normal(1.0, 0.5, n_trials), rng.uniform(-0.8, 1.4, n_trials)
    return scale[:, None] * np.column_stack([np.cos(shift), np.sin(shift)])


def _draw_splines(n_trials: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((n_trials, INPUT_SPLINES))


@dataclass(frozen=True)
class _Design:
    """The inputs, coefficients and default spreads that go with one order of dynamics."""

    shapes: Callable[[Array], Array]
    draw_inputs: Callable[[int, np.random.Generator], Array]
    intercept: Coefficient
    slope: Coefficient
    noise_sd: float
    trial_sd: float
    initial_sd: float
    group_sd: float


_DESIGNS = {
    1: _Design(
        shapes=_sinusoids,
        draw_inputs=_draw_sinusoids,
        intercept=partial(_spline, [-5, 5, 10, 18.75, 27.5, 36.25, 45, 40, 40, 40]),
        slope=partial(_spline, [3, 3, 45, 42, 37.5, 27, 22.5, 15, 10.5, 10.5]),
        noise_sd=0.1**0.5,
        trial_sd=50**0.5,
        initial_sd=5**0.5,
        group_sd=5.0,
    ),
    2: _Design(
        shapes=partial(bsplines, size=INPUT_SPLINES),
        draw_inputs=_draw_splines,
        intercept=0.0,
        slope=_ramp,
        noise_sd=0.05,
        trial_sd=20.0,
        initial_sd=1.0,
        group_sd=20.0,
    ),
}
_INITIAL_SCALE = np.array([1.0, 5.0])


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
    design = _DESIGNS[order]
    settings = Settings(
        n_trials,
        n_points,
        design.noise_sd if noise_sd is None else noise_sd,
        noise_ar,
        design.trial_sd if trial_sd is None else trial_sd,
        n_groups,
        design.group_sd if group_sd is None else group_sd,
    )
    initial_sd = design.initial_sd if initial_sd is None else number("initial_sd", initial_sd)
    intercept, slope = coefficients(coef, design.intercept, design.slope)
    if len(systems) > n_trials:
        raise ValueError(f"alpha has {len(systems)} levels, so n_trials must be at least that.")

    rng = np.random.default_rng(rng)
    draws = Draws(
        inputs=design.draw_inputs(n_trials, rng),
        effects=rng.normal(0.0, settings.trial_sd, (n_trials, EFFECT_SPLINES)),
        initial=rng.normal(0.0, initial_sd, (n_trials, order)) * _INITIAL_SCALE[:order],
        subjects=draw_subjects(settings, rng),
    )
    conditions = [_respond(system, design, intercept, slope, settings) for system in systems]
    mean, observed = observe(draws, conditions, settings, rng)

    time = np.linspace(0.0, 1.0, n_points)
    columns = {"y": observed, "x": draws.inputs @ design.shapes(time).T}
    if isinstance(dynamics.get("alpha"), pd.Series):
        columns["load"] = np.resize(dynamics["alpha"].index.to_numpy(), n_trials)
    return Simulation(
        as_data(time, draws, **columns),
        as_coef(time, Intercept=intercept, x=slope),
        mean,
        draws,
        partial(_surfaces, systems, time, slope(time)),
        **dynamics,
    )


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
    system: Array, design: _Design, intercept: Function, slope: Function, settings: Settings
) -> Responses:
    """Solve the equation once for each ingredient of a trial."""
    grid = FineGrid.build(settings.n_points, np.abs(np.linalg.eigvals(system)).max())
    nodes = grid.nodes
    shapes = design.shapes(nodes)
    forces = [
        intercept(nodes)[..., None],
        slope(nodes)[..., None] * shapes,
        bsplines(nodes, EFFECT_SPLINES),
        departure_shapes(nodes, shapes) if settings.n_groups else shapes[..., :0],
    ]
    free, forced = solve(system, np.concatenate(forces, axis=-1), grid)
    edges = np.cumsum([force.shape[-1] for force in forces[:-1]])
    baseline, inputs, effects, departures = np.split(forced, edges)
    return Responses(baseline[0], inputs, effects, departures, free)


def _surfaces(systems: list[Array], time: Array, slope: Array) -> Array:
    """Stack each condition's ``impulse(t - s) B_1(s)``, one under another."""
    impulses = [impulse_response(system, time)[:, 0] for system in systems]
    return np.vstack([np.tril(toeplitz(impulse) * slope) for impulse in impulses])
