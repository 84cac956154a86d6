"""The likelihood and the variances at each iteration, in the user's units."""

from __future__ import annotations

import math

import pandas as pd

from flodestat.records.fit import Fit
from flodestat.structure.parameters import consecutive


def history_frame(fit: Fit) -> pd.DataFrame:
    """Return a row an iteration: ``llf``, the rates, then the variance components."""
    spec, scaling, history = fit.spec, fit.scaling, fit.estimate.history
    design, order = spec.design, spec.design.dynamics.order
    jacobian = fit.estimate.dof * math.log(scaling.response_spread)
    theta = history.theta * design.parameters.units(scaling.span)
    columns = {"llf": -history.deviance / 2 - jacobian}
    columns.update(zip(spec.theta_names, theta.T, strict=True))
    columns["var_noise"] = noise = history.scale * scaling.response_spread**2
    places = consecutive([len(effect.penalties) for effect in design.effects])
    for effect, place in zip(design.effects, places, strict=True):
        columns.update(
            effect.variances(history.effect_weights.T[place], noise, scaling.span**-order)
        )
    weights = iter(history.term_weights.T)
    for name, term, unit in zip(spec.names, design.terms, scaling.term_units(design), strict=True):
        for suffix in ([], [""], ["_t", "_s"])[len(term.penalties)]:
            columns[f"var{suffix}[{name}]"] = history.scale / next(weights) * unit**2
    return pd.DataFrame(columns, index=pd.RangeIndex(len(history.scale), name="iteration"))
