"""The bootstrap and its results."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from flodestat._arguments import flag, whole
from flodestat._parallel import run_tasks
from flodestat.estimation.published_estimate import PublishedRefit
from flodestat.estimation.sample import Sample
from flodestat.inference.bands import Errors
from flodestat.inference.resampling import Failure, Refit, Replicator, WarmRefit
from flodestat.numerics.threads import single_threaded
from flodestat.numerics.trials import Array
from flodestat.results.coefficients import Coefficients
from flodestat.results.specification import Record, Specification

MAX_REPLICATES = 100_000
_TASK = 25


class BootstrapResults(Coefficients):
    """Intervals and bands from resampled trials or groups, from `Results.bootstrap`.

    They are centred on the original estimates. By default the covariance is that of the draws,
    times C / (C - 1) for C units, plus the smoothing bias, which resampling cannot see, and the
    quantiles are t's on C - 1 degrees of freedom. With ``refit_alpha=False`` the bands are the
    paper's: the draws' standard deviation times the normal quantile.

    Attributes
    ----------
    n_boot : int
        The number of replicates tried.
    n_failed : int
        The number that gave no draw.
    failures : dict
        How many failed for each reason.
    """

    def __init__(
        self, record: Record, draws: Array, failures: dict[str, int], units: int, refit: bool
    ) -> None:
        covariance = np.atleast_2d(np.cov(draws - draws[0], rowvar=False))
        errors = Errors(covariance, np.zeros(len(covariance)), math.inf)
        if refit:
            covariance = covariance * units / (units - 1) + record.uncertainty.smoothing
            errors = Errors(covariance, record.uncertainty.bias, units - 1.0)
        super().__init__(record, errors)
        self._draws = draws
        self.failures = failures
        self.n_failed = sum(failures.values())
        self.n_boot = len(draws) + self.n_failed

    @property
    def draws(self) -> pd.DataFrame:
        """DataFrame: a row of `params` for each replicate that succeeded."""
        spec = self._record.spec
        matrix, offset = self._record.scaling.to_parameters(spec.design)
        return pd.DataFrame(self._draws @ matrix.T + offset, columns=spec.parameter_names)

    def __repr__(self) -> str:
        spec = self._record.spec
        return f"<Bootstrap of {spec.unit_name}: {self.n_boot} replicates, {self.n_failed} failed>"


def bootstrap(
    record: Record, n_boot: int, refit_alpha: bool, rng: Any, n_jobs: int | None
) -> BootstrapResults:
    """Run the replicates. Each has its own seed, so `n_jobs` changes nothing."""
    n_boot, refit = whole("n_boot", n_boot, 2, MAX_REPLICATES), flag("refit_alpha", refit_alpha)
    seeds = np.random.default_rng(rng).integers(2**63, size=n_boot)
    with single_threaded():
        sample = record.sample()
        replicator = Replicator(sample, record.spec.design.levels, _refit(record, sample, refit))
    tasks = np.split(seeds, range(_TASK, n_boot, _TASK))
    parts = run_tasks(replicator, tasks, n_jobs, "bootstrap", [len(task) for task in tasks])
    outcomes = [outcome for part in parts for outcome in part]
    draws = np.array([one for one in outcomes if not isinstance(one, Failure)])
    failures = Counter(_reason(record.spec, one) for one in outcomes if isinstance(one, Failure))
    if failures:
        reasons = "; ".join(f"{count} {reason}" for reason, count in failures.items())
        message = f"{failures.total()} of {n_boot} bootstrap replicates failed: {reasons}."
        if len(draws) < 2:
            raise ValueError(f"{message} Merge rare levels, or use the analytic bands.")
        warnings.warn(f"{message} The results use the others.", EstimationWarning, stacklevel=3)
    with single_threaded():
        return BootstrapResults(record, draws, dict(failures), sample.units, refit)


def _refit(record: Record, sample: Sample, refit_alpha: bool) -> Refit:
    spec, estimate = record.spec, record.estimate
    if record.options.method == "published":
        settings = record.options.settings
        again = PublishedRefit(spec.trials, sample.unit, spec.design, spec.shrinkage, settings)
        return again if refit_alpha else again.holding(estimate.rates)
    return WarmRefit(spec.design, sample, estimate, record.uncertainty.relief, refit_alpha)


def _reason(spec: Specification, failure: Failure) -> str:
    if failure.level is not None:
        labels = spec.dataset.labels["alpha_by"]
        return f"lacked level {labels.levels.tolist()[failure.level]!r} of {labels.name!r}"
    if failure.column is not None:
        return f"lacked a level or value that determines {spec.names[failure.column]!r}"
    return "did not converge"
