"""The default method, which is the engine's own."""

from __future__ import annotations

from flodestat.fitting import stages
from flodestat.fitting.estimate import Estimate, Options
from flodestat.fitting.leave_out import Linearised
from flodestat.fitting.sample import Sample
from flodestat.fitting.scaling import Scaling
from flodestat.inference.covariance import Smoother
from flodestat.inference.resampling import Refit, WarmRefit
from flodestat.methods.method import Method
from flodestat.numerics.trials import Trials
from flodestat.records.fit import Fit
from flodestat.records.spec import Spec


class Marginal(Method):
    """EM on the marginal likelihood, and the stages that follow it."""

    label, maxiter, tol, first_iteration = "EM", 200, 1e-8, 0

    def estimate(
        self, spec: Spec, options: Options, trials: Trials, scaling: Scaling, sample: Sample
    ) -> tuple[Scaling, Estimate, Linearised]:
        """Run the stages."""
        return scaling, *stages.estimate(spec.design, sample, options)

    def parameter_count(self, smoother: Smoother) -> float:
        """Count theta, the variances and the coefficients that have no prior."""
        design = smoother.linear.design
        count = 1.0 + len(design.effect_penalties) + smoother.linear.n_theta
        if smoother.estimate.weighting == "equal":
            return count + smoother.edf.sum()
        return count + len(design.penalties) + int((~design.penalties.any(axis=0)).sum())

    def refit(self, fit: Fit, sample: Sample, refit_theta: bool) -> Refit:
        """Start each replicate from the estimate."""
        return WarmRefit(fit.spec.design, sample, fit.estimate, fit.uncertainty.relief, refit_theta)
