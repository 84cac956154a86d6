"""Accelerated EM on the marginal likelihood, and the search for a better mode."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from flodestat.fitting.estimate import History, Options
from flodestat.fitting.initial_prior import Tilt
from flodestat.fitting.likelihood import Likelihood, State
from flodestat.fitting.normal_equations import NormalEquations
from flodestat.numerics.optimiser import Descent, attempt, minimise
from flodestat.numerics.trials import Array

_SEARCHES = 4  # for other modes, of which a rhythmic input gives its delay many
_SCOUTED = 25_000  # responses
_NEIGHBOURHOOD = 1.0  # in log(1 + rate): just over the distance between candidates


def maximise(equations: NormalEquations, options: Options) -> tuple[History, Descent[State]]:
    """Maximise the likelihood, and see if another start leads higher."""
    fixed, maxiter, tol = options.fixed is not None, options.maxiter, options.tol
    scout = _scout(equations)
    start, others = _best_candidate(scout) if options.fixed is None else options.fixed, []
    if options.start is not None:
        start, others = np.append(options.start, start[len(options.start) :]), [start]
    likelihood = Likelihood(equations, start, fixed)
    rows: list[tuple[Array, float, float]] = []

    def record(state: State) -> None:
        rows.append((state.x, state.value, state.scale))

    first = likelihood.start(start)
    if scout is not equations:
        first = minimise(Likelihood(scout, start, fixed), first, min(maxiter, 20), 0.1).point.x
    descent = minimise(likelihood, first, maxiter, tol, record)
    if start.size and not fixed and descent.converged:
        starts = list(map(likelihood.start, others))
        for _ in range(_SEARCHES if equations.design.delays else 1):
            before = descent
            for x in [*starts, *_other_basins(likelihood, descent.point, scout)]:
                rival = _challenge(likelihood, x, descent.point.value, maxiter, tol)
                margin = max(1e-3, 100 * rival.slope.resolution)
                if rival.point.value < descent.point.value - margin:
                    descent = rival  # the history shows the move to it as one step
                    record(rival.point)
            if descent is before:
                break
            starts = []
        if equations.design.dynamics.hidden_state:
            pilot = descent.point.solution
            tilt = Tilt.at(equations.design, equations.sample, pilot.theta, pilot.weighting)
            likelihood = Likelihood(equations, start, tilt=tilt)
            rows.pop()  # the next stage starts by recording the same point
            descent = minimise(likelihood, descent.point.x, maxiter, tol, record)
    path, deviance, scale = (np.array(column) for column in zip(*rows, strict=True))
    theta, effects, terms = likelihood.split(path)
    if fixed:
        theta[:] = start  # as given, without the rounding of the transform
    return History(deviance, scale, theta, effects, terms), descent


def refit_variances(equations: NormalEquations, near: State, theta: Array) -> State:
    """Maximise the likelihood over the variances alone, from those that suit another theta."""
    likelihood = Likelihood(equations, theta, fixed=True)
    return minimise(likelihood, likelihood.moved_to(near, theta), maxiter=50, tol=1e-2).point


def _scout(equations: NormalEquations) -> NormalEquations:
    """Return the equations on which to look for starts: of a spread, if each trial costs time."""
    sample = equations.sample
    slow = sum(
        b.response.size for b in sample.batches if not b.complete or equations.design.timings
    )
    if sample.tiers or slow < 2 * _SCOUTED:
        return equations
    return NormalEquations(equations.design, replace(sample, batches=sample.spread(_SCOUTED)))


def _best_candidate(equations: NormalEquations) -> Array:
    """Return the theta that has the highest likelihood at a guess.

    The rates are scanned, then each delay. A rhythmic input lets a wrong rate favour a wrong delay,
    so the delays are also scanned from a few of the other rates.
    """
    design = equations.design
    likelihood = Likelihood(equations, design.parameters.lower)

    def value(theta: Array) -> float:
        state = attempt(likelihood, likelihood.start(theta))
        return np.inf if state is None else state.value

    def scanned(theta: Array, blocks: Sequence[int]) -> Array:
        for block in blocks:
            rows = design.scans(theta)[block]
            ladder = not block and design.dynamics.order == 1 and not design.delays
            theta = rows[
                _lowest(map(value, rows), 2 if ladder else len(rows)) if rows[1:].size else 0
            ]
        return theta

    first, delays = scanned(design.parameters.lower, [0]), range(1, len(design.parameters.blocks))
    if not delays:
        return first
    rates = design.scans(first)[0]
    starts = np.unique([first, *rates[[len(rates) // 4, len(rates) // 2]]], axis=0)
    return scanned(min((scanned(theta, [*delays, 0]) for theta in starts), key=value), delays)


def _lowest(values: Iterable[float], patience: int) -> int:
    """Return the place of the lowest value, giving up after so many that are higher.

    What lies further on is scanned for other modes later.
    """
    seen: list[float] = []
    for value in values:
        seen.append(value)
        if len(seen) - 1 - np.argmin(seen) >= patience and np.isfinite(min(seen)):
            break
    return int(np.argmin(seen))


def _challenge(
    likelihood: Likelihood, x: Array, best: float, maxiter: int, tol: float
) -> Descent[State]:
    """Iterate from `x`, but give up when a step gains under 1% of the distance from `best`."""
    enough = max(
        (likelihood.at(np.clip(x, likelihood.lower, likelihood.upper)).value - best) / 200, tol
    )
    while True:
        rival = minimise(likelihood, x, maxiter, enough)
        needed = max((rival.point.value - best) / 100, tol)
        if enough <= needed:
            return rival
        x, enough = rival.point.x, max(needed / 2, tol)


def _other_basins(likelihood: Likelihood, best: State, scout: NormalEquations) -> list[Array]:
    """Return starts in the most promising dips of the deviance away from the optimum found.

    The scan carries the variances along with the rates instead of refitting them. That
    overstates the deviance, so a dip counts even when it seems far too shallow.
    """
    design, judge, lowest = scout.design, likelihood, best.value
    if scout is not likelihood.equations:
        judge = Likelihood(scout, best.solution.theta)
        lowest = judge.at(best.x).value
    starts, values = [best.x], [lowest]
    for theta in np.vstack(design.scans(best.solution.theta)):
        x = likelihood.moved_to(best, theta)
        state = attempt(judge, x)
        if state is not None:
            starts.append(x)
            values.append(state.value)
    places, heights = np.array(starts)[:, : design.parameters.size], np.array(values)
    near = np.abs(places[:, None] - places).max(axis=-1) < _NEIGHBOURHOOD
    dips = ~(near & (heights < heights[:, None])).any(axis=1)
    # Between its starts, a delay's dip can be very much deeper than it seems.
    other_delay = (np.abs(places - places[0]) > 1e-9)[:, design.n_rates :].any(axis=1)
    dips &= (heights < lowest + scout.dof / 4) | other_delay
    return [starts[i] for i in np.argsort(heights) if i and dips[i]][: 2 + len(design.delays)]
