"""The likelihood and the variances at each iteration, in the user's units."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from flodestat.results.specification import Record


def history_frame(record: Record) -> pd.DataFrame:
    """Return a row an iteration: ``llf``, the rates, then the variance components."""
    spec, scaling, history = record.spec, record.scaling, record.estimate.history
    design, order = spec.design, spec.design.dynamics.order
    jacobian = record.estimate.dof * math.log(scaling.response_spread)
    rates = (history.rates * scaling.rate_units(order)).reshape(len(history.scale), -1)
    columns = {"llf": -history.deviance / 2 - jacobian}
    columns.update(zip(spec.rate_names, rates.T, strict=True))
    columns["var_noise"] = history.scale * scaling.response_spread**2
    if design.effects.size:
        size, *roughness = history.effect_weights.T
        columns["var_trial"] = history.scale / size * scaling.forcing_unit(order) ** 2
        if roughness:  # the published method fixes it
            columns["rho"] = roughness[0] / size
    weights = iter(history.term_weights.T)
    for name, term, unit in zip(spec.names, design.terms, scaling.term_units(design), strict=True):
        for suffix in ([], [""], ["_t", "_s"])[len(term.penalties)]:
            columns[f"var{suffix}[{name}]"] = history.scale / next(weights) * unit**2
    return pd.DataFrame(columns, index=pd.RangeIndex(len(history.scale), name="iteration"))


def parameter_count(record: Record) -> float:
    """Count the parameters at which the likelihood was evaluated, not integrated over."""
    design, estimate = record.spec.design, record.estimate
    count = 1.0 + len(design.effects.penalties) + design.n_rates * estimate.rates_estimated
    if estimate.per_trial is not None:
        return count + record.uncertainty.edf.sum() + len(estimate.per_trial)
    if estimate.weighting == "equal":
        return count + record.uncertainty.edf.sum()
    return count + len(design.penalties) + int(np.sum(~design.penalties.any(axis=0)))
