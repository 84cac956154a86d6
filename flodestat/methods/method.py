"""What the models and the results ask of a way to estimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from flodestat.fitting.estimate import Estimate, Options
from flodestat.fitting.linearised import Linearised
from flodestat.fitting.sample import Sample
from flodestat.fitting.scaling import Scaling
from flodestat.inference.covariance import Smoother
from flodestat.inference.resampling import Refit
from flodestat.numerics.trials import Trials
from flodestat.records.fit import Fit
from flodestat.records.spec import Spec


@dataclass(frozen=True)
class Outcome:
    """An estimate, the scaling that it is in, its equations, and a column that lacks splines."""

    scaling: Scaling
    estimate: Estimate
    linear: Linearised
    coarse: int | None = None


class Method(ABC):
    """A way to estimate, with its name in a summary and its default limits."""

    label: ClassVar[str]
    maxiter: ClassVar[int]
    tol: ClassVar[float]
    first_iteration: ClassVar[int]  # in the history: 0 if that begins with the starting values

    def obstacles(self, spec: Spec, options: Options) -> list[str]:
        """Name whatever the method cannot do of what is asked."""
        return []

    @abstractmethod
    def estimate(
        self, spec: Spec, options: Options, trials: Trials, scaling: Scaling, sample: Sample
    ) -> Outcome:
        """Fit trials, which `scaling` has made into `sample`."""

    @abstractmethod
    def parameter_count(self, smoother: Smoother) -> float:
        """Count the parameters at which the likelihood was evaluated, not integrated over."""

    @abstractmethod
    def refit(self, fit: Fit, sample: Sample, refit_theta: bool) -> Refit:
        """Return what a bootstrap replicate runs."""
