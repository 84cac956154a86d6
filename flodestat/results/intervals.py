"""Confidence and prediction intervals for predicted trials."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from flodestat._arguments import flag, significance
from flodestat.formula import Dataset
from flodestat.inference.bands import t_quantile
from flodestat.numerics import splines
from flodestat.numerics.trials import Array
from flodestat.results.prediction import Curves, training_curves
from flodestat.results.specification import Record

_CALIBRATION_TRIALS = 2000


class PredictionResults:
    """Predictions with their uncertainty, from `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean : Series
    se_mean : Series
        The standard error that the estimated parameters give the prediction.
    se_obs : Series
        That of a new response: it adds the trial effect, the noise, and the noise in the
        responses that the prediction starts from. Unless ``cov_type="model"``, what it adds is
        rescaled, smoothly over time, to the size of the training trials' prediction errors.
    """

    def __init__(self, record: Record, mean: pd.Series, curves: Curves, dataset: Dataset) -> None:
        variances = curves.variances(record.uncertainty.covariance)
        if record.options.cov_type != "model":
            variances[..., 1] *= _calibration(record, curves.trials.time)
        self.predicted_mean = mean
        self.se_mean = dataset.to_rows(np.sqrt(variances[..., 0]), name="mean_se")
        self.se_obs = dataset.to_rows(np.sqrt(variances.sum(axis=-1)), name="obs_se")
        self._df = record.uncertainty.df

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return the intervals' lower and upper limits.

        Parameters
        ----------
        obs : bool
            Whether they are for a new response, not for the mean.
        alpha : float
            The significance level.

        Returns
        -------
        ndarray, (rows, 2)
        """
        error = (self.se_obs if flag("obs", obs) else self.se_mean).to_numpy()
        margins = t_quantile(self._df, significance(alpha)) * np.outer(error, [-1.0, 1.0])
        return self.predicted_mean.to_numpy()[:, None] + margins

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with confidence and prediction intervals.

        Parameters
        ----------
        alpha : float
            The significance level.

        Returns
        -------
        DataFrame
            Columns ``mean, mean_se, mean_ci_lower, mean_ci_upper, obs_ci_lower, obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean", "obs"):
            limits = self.conf_int(name == "obs", alpha)
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = limits.T
        return pd.DataFrame(columns, index=self.predicted_mean.index)


def _calibration(record: Record, time: Array) -> Array:
    """Return the training errors' variance over the one that the model implies, at these times.

    The variances are fitted to a trial's quick wiggles, and on real data they can be several
    times off about how far it strays over its whole length. The ratio is 1 if the model is true.
    """
    spec, curves = record.spec, training_curves(record)
    rows = slice(None, None, -(-len(spec.trials) // _CALIBRATION_TRIALS))
    curves = replace(curves, trials=spec.trials.take(rows), level=spec.level[rows])
    errors = curves.trials.response - curves.position()
    of_mean, about_mean = np.moveaxis(curves.variances(record.uncertainty.covariance), -1, 0)
    used = ~np.isnan(errors)
    used &= used.cumsum(axis=1) > spec.design.anchor_points
    # Fitting took the mean's variance out of the training errors.
    ratios = ((errors**2 + of_mean) / about_mean)[used]
    size = max(4, *(term.n_basis for term in spec.design.terms))
    when = np.broadcast_to(record.scaling.time(curves.trials.time), errors.shape)[used]
    weights = splines.sparse_basis(when, size).T
    # A local mean under each spline, which one point of ratio 1 keeps defined where none falls.
    local = (weights @ ratios + 1) / (weights @ np.ones(len(ratios)) + 1)
    return splines.spline(local)(record.scaling.time(time))
