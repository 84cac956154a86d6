"""What the three models share: construction, limits, `fit` and `cross_validate`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from flodestat._arguments import flag, whole
from flodestat._scope import caller_scope
from flodestat.estimation.design import Design
from flodestat.estimation.dynamics import Dynamics
from flodestat.estimation.terms import SHRINKAGE, Curve, Term
from flodestat.formula import Dataset, Encoder, prepare, prepare_arrays
from flodestat.models import cross_validation, fitting
from flodestat.numerics.trials import Array
from flodestat.results.results import Results
from flodestat.results.specification import Specification

MAX_BASIS = 200
MAX_COEFFICIENTS = 2000
MAX_TRIAL_CELLS = 50_000_000  # of one trial's design
MAX_LEVELS = 50

Table = tuple[Encoder, Dataset]
M = TypeVar("M", bound="Model")


class Model:
    """A design bound to data. A subclass says what its design is, through `_specify`."""

    _default_basis = 20
    _largest_basis = MAX_BASIS

    @classmethod
    def _from_formula(
        cls: type[M], formula: str, data: Any, labels: dict[str, Any], **options: Any
    ) -> tuple[M, Table]:
        """Return a model that is yet to be specified, and its data."""
        table = prepare(formula, data, labels=labels, scope=caller_scope(), **options)
        return cls.__new__(cls), table

    @staticmethod
    def _from_arrays(
        endog: Any, exog: Any, time: Any, labels: dict[str, Any], missing: str
    ) -> Table:
        return prepare_arrays(endog, exog, time, labels=labels, missing=missing)

    def _specify(
        self,
        table: Table,
        dynamics: Dynamics,
        n_basis: int | None,
        random_effects: bool,
        *,
        input_term: Callable[[int], Term] | None = None,
        initial: bool = False,
        shrinkage: float = SHRINKAGE,
    ) -> None:
        """Bind the design to the data.

        Columns that vary within trials get `input_term`, if it is given; ``const`` columns get a
        constant, and all others a coefficient function.
        """
        schema, dataset = table
        step = schema.step / (schema.time_range[1] - schema.time_range[0])
        n_basis = self._basis_size(n_basis, schema, step)
        curve = Curve.smooth(n_basis, shrinkage)
        terms: list[Term] = []
        for column, values in zip(schema.columns, dataset.trials.columns, strict=True):
            if column.constant:
                terms.append(Curve.constant())
            else:
                terms.append(input_term(n_basis) if input_term and values.shape[1] > 1 else curve)
        offsets = _levels_without_intercept(dataset)
        terms += [Curve.constant()] * len(offsets) + [curve] * flag("initial", initial)
        effects = (
            Curve.random(n_basis) if flag("random_effects", random_effects) else Curve.absent()
        )
        by = dataset.labels.get("alpha_by")
        design = Design(dynamics, tuple(terms), effects, step, len(by.levels) if by else 1)
        self._spec = Specification(
            type(self).__name__, schema, dataset, design, offsets, initial, shrinkage
        )
        _check_size(self._spec)
        _check_labels(self._spec)
        self._standardised = fitting.standardised(self._spec)

    def _basis_size(self, n_basis: int | None, schema: Encoder, step: float) -> int:
        points = round(1 / step) + 1 if schema.grid is None else len(schema.grid)
        if n_basis is None:
            return min(self._default_basis, max(4, points // 2))
        n_basis = whole("n_basis", n_basis, 4, self._largest_basis)
        if schema.grid is not None and n_basis > max(points, 4):
            raise ValueError(
                f"n_basis={n_basis} is more than the {points} time points can determine. "
                f"Use at most {max(points, 4)}, or leave it out."
            )
        return n_basis

    def __repr__(self) -> str:
        spec = self._spec
        return f"<{spec.model}: {spec.schema.formula}, {len(spec.dataset.ids)} trials>"

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._spec.schema.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._spec.names)

    def fit(
        self,
        method: str = "em",
        weighting: str = "auto",
        cov_type: str = "cluster",
        start_alpha: Any = None,
        fixed_alpha: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> Results:
        """Fit the model.

        Parameters
        ----------
        method : {"em", "published"}
            "em" maximises the marginal likelihood. "published", for `Flode` on a complete and
            even grid, reproduces the biased algorithm of the paper's R scripts.
        weighting : {"auto", "model", "equal"}
            "model" weighs by the fitted covariance, and is most accurate if the model is true.
            "equal" is penalised least squares, which suffers less if it is not. "auto" takes
            "model" unless "equal" predicts left-out trials clearly better.
        cov_type : {"cluster", "model"}
            The jackknife over trials or groups, or the covariance that the model implies.
        start_alpha, fixed_alpha : float, optional
            Where the likelihood's search for alpha starts, or the value at which it is held,
            per unit of time. With ``order=2``, a pair (damping, stiffness). With `alpha_by`,
            one for all levels or a dict by level.
        maxiter : int, optional
            By default 200, or 99 for the published method.
        tol : float, optional
            Stop when a step would lower the deviance by less than this; by default 1e-8. The
            published method stops at a change in log-likelihood of `tol` (1e-4) a response.

        Returns
        -------
        Results

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.
        EstimationWarning
            Otherwise, once, listing whatever was left out, bridged, or found at a limit.
        """
        options = fitting.checked_options(
            self._spec, method, weighting, cov_type, start_alpha, fixed_alpha, maxiter, tol
        )
        return fitting.results(self._spec, options, *self._standardised)

    def cross_validate(
        self, folds: Any = 10, rng: Any = None, n_jobs: int | None = 1, **fit_options: Any
    ) -> cross_validation.CrossValidation:
        """Predict each trial from a fit that leaves out its fold.

        Parameters
        ----------
        folds : int, array_like, Series or dict
            A number of random folds of whole trials, or of whole groups if there are any. Or a
            label for each trial: in the order of the sorted ids, or as a Series by id or by row.
        rng : int or numpy.random.Generator, optional
        n_jobs : int
            As in joblib.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        CrossValidation
        """
        return cross_validation.cross_validate(self._spec, folds, rng, n_jobs, fit_options)


def _levels_without_intercept(dataset: Dataset) -> tuple[int, ...]:
    """Return the levels of `alpha_by` that need a constant of their own.

    Moving the response's origin by c adds alpha c to the intercept, which differs by level. With
    one intercept for all, the alphas would depend on whether degrees are Celsius or Kelvin.
    """
    by = dataset.labels.get("alpha_by")
    if by is None or len(by.levels) > MAX_LEVELS:
        return ()
    dummies = [x for x in dataset.trials.columns if x.shape[1] == 1 and len(np.unique(x)) <= 2]
    spanned = np.hstack([np.empty((len(by.codes), 0)), *(x / (abs(x).max() or 1) for x in dummies)])

    def within(target: Array) -> bool:
        weights = np.linalg.lstsq(spanned, target, rcond=None)[0]
        return bool(np.abs(spanned @ weights - target).max() < 1e-8)

    if not within(np.ones(len(by.codes))):  # no intercept: the user says that zero is zero
        return ()
    levels = []
    for level in range(1, len(by.levels)):
        if not within(indicator := (by.codes == level) * 1.0):
            spanned = np.column_stack([spanned, indicator])
            levels.append(level)
    return tuple(levels)


def _check_size(spec: Specification) -> None:
    size, nodes = spec.design.size, spec.trials.response.shape[1]
    if size > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {size:,} coefficients, past the limit of {MAX_COEFFICIENTS:,}. "
            "Use fewer terms or a smaller n_basis."
        )
    if (size + spec.design.effects.size) * nodes > MAX_TRIAL_CELLS:
        raise ValueError(
            f"{nodes:,} points a trial times {size + spec.design.effects.size:,} coefficients is "
            f"past the limit of {MAX_TRIAL_CELLS:,}. Thin the trials, or use a smaller n_basis."
        )


def _check_labels(spec: Specification) -> None:
    groups, by = spec.dataset.labels.get("groups"), spec.dataset.labels.get("alpha_by")
    if groups is not None and len(groups.levels) < 2:
        raise ValueError(
            f"groups={groups.name!r} has only one group, and standard errors come from the "
            "variation between groups. Leave `groups` out to infer about this one group."
        )
    if by is None:
        return
    if len(by.levels) > MAX_LEVELS:
        raise ValueError(
            f"alpha_by={by.name!r} has {len(by.levels)} levels, past the limit of {MAX_LEVELS}. "
            "Use a factor with fewer levels."
        )
    units = np.bincount(np.unique(np.column_stack([by.codes, spec.group]), axis=0)[:, 0])
    if units.min() < 2:
        raise ValueError(
            f"Level {by.levels.tolist()[units.argmin()]!r} of alpha_by={by.name!r} occurs in only "
            f"one of the {spec.unit_name}, so its alpha would have no standard error. Merge it "
            "with another level, or drop it."
        )
