"""The default way to estimate, and with it what the models and the results ask of any."""

from __future__ import annotations

from dataclasses import dataclass, replace

from flodestat.fitting.estimate import Estimate, Options
from flodestat.fitting.linearised import Linearised
from flodestat.fitting.resolution import too_coarse
from flodestat.fitting.sample import Sample
from flodestat.fitting.scaling import Scaling
from flodestat.fitting.stages import Stages
from flodestat.inference.covariance import Smoother
from flodestat.inference.resampling import Refit, WarmRefit
from flodestat.numerics.trials import Trials
from flodestat.records.fit import Fit
from flodestat.records.spec import Spec
from flodestat.structure.terms import Curve


@dataclass(frozen=True)
class Outcome:
    """An estimate, the scaling that it is in, its equations, and a column that lacks splines."""

    scaling: Scaling
    estimate: Estimate
    linear: Linearised
    coarse: int | None = None


class Method:
    """EM on the marginal likelihood, and the stages that follow it. Others override what differs.

    `label` is the name in a summary. `first_iteration` is 0 if the history begins with the
    starting values.
    """

    label, maxiter, tol, first_iteration = "EM", 200, 1e-8, 0

    def obstacles(self, spec: Spec, options: Options) -> list[str]:
        """Name whatever the method cannot do of what is asked."""
        return []

    def estimate(
        self, spec: Spec, options: Options, trials: Trials, scaling: Scaling, sample: Sample
    ) -> Outcome:
        """Run the stages, on a basis that is doubled for as long as it is too small."""
        design = spec.design
        if design.delays and options.fixed is not None:
            design = replace(design, known_rates=options.fixed)
            options = replace(options, fixed=None)
        while True:
            stages = Stages(design, sample, options)
            size = max((design.terms[column].n_basis for column in design.curves), default=0)
            coarse = too_coarse(design, sample, stages.solution, min(2 * size, spec.points))
            if coarse is None or not spec.grows or size >= spec.largest_basis:
                return Outcome(scaling, *stages.finish(), coarse)
            design = design.with_curves(
                Curve.smooth(min(2 * size, spec.largest_basis), spec.shrinkage)
            )
            sample = Sample.build(trials, design, scaling)

    def parameter_count(self, smoother: Smoother) -> float:
        """Count what the likelihood does not integrate out: theta, variances, flat priors."""
        design = smoother.linear.design
        count = 1.0 + len(design.random_penalties) + smoother.linear.n_theta
        count -= design.parameters.pinned.sum()
        return count + len(design.penalties) + int((~design.penalties.any(axis=0)).sum())

    def refit(self, fit: Fit, sample: Sample, refit_theta: bool) -> Refit:
        """Return what a bootstrap replicate runs, which here starts from the estimate."""
        return WarmRefit(fit.spec.design, sample, fit.estimate, fit.uncertainty.relief, refit_theta)
