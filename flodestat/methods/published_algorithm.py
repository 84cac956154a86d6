"""The published EM algorithm, step for step, so that analyses made with it can be checked.

It keeps everything that shapes the published numbers: a quadrature that leaves out the end point,
one penalty for all terms, and a stopping rule that ends near the starting alpha. It is therefore
biased, and its results depend on the columns' units.

====  ==================  =========  ==========================================
Y     response            (N, J)
X     inputs              (P, N, J)  the intercept is one of them
Θ     splines             (J, K)
L     `_integrate`        (J, J)     never stored
D     effect design       (J, K)     L Θ
b     coefficients        (P, K)
m     trial_coefficients  (N, K)     posterior means of the trial effects
C     trial_root          (K, K)     their shared covariance is root root'
====  ==================  =========  ==========================================
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from flodestat.numerics.splines import basis
from flodestat.numerics.trials import Array

START_VARIANCE = 100.0
# Variances are divided by, and collapse to zero when there is no noise or no effect.
TINY = 1e-100
WARM_UP = 2
WATCH_FROM = 55
HISTORY = ("llf", "alpha", "noise_variance", "trial_variance", "coefficient_variance")


@dataclass(frozen=True)
class PublishedFit:
    """Where the published algorithm stopped, with time scaled to [0, 1].

    Attributes
    ----------
    start_alpha : float
    coefficients : ndarray, (P, K)
    initial_values : ndarray, (N,)
    trial_coefficients : ndarray, (N, K)
        Zero without random effects.
    converged : bool
        Whether a stopping rule was met, rather than the limit on iterations.
    history : dict of ndarray
        The entries of `HISTORY` after each iteration. ``llf`` integrates out only the trial
        effects, and the last two variances multiply the inverse of `published_penalty`.
    """

    start_alpha: float
    coefficients: Array
    initial_values: Array
    trial_coefficients: Array
    converged: bool
    history: dict[str, Array]


def published_penalty(n_points: int, n_basis: int, shrinkage: float) -> Array:
    """Return the (K, K) mixture of a ridge and squared second differences on the grid.

    Examples
    --------
    >>> published_penalty(50, 20, 0.001).shape
    (20, 20)
    """
    differences = np.diff(basis(np.linspace(0.0, 1.0, n_points), n_basis), n=2, axis=0)
    return shrinkage * np.eye(n_basis) + (1 - shrinkage) * differences.T @ differences


def published_mean(alpha: float, forcing: Array, initial_values: Array) -> Array:
    """Solve the equation by the published quadrature, on an even grid from 0 to 1.

    The estimates make up for that quadrature's error, so predictions must use it too.

    Parameters
    ----------
    alpha : float
    forcing : ndarray, (N, J)
        The sum over terms of coefficient times input, plus any trial effect.
    initial_values : ndarray, (N,)

    Returns
    -------
    ndarray, (N, J)

    Examples
    --------
    >>> published_mean(0.0, np.ones((1, 3)), np.zeros(1))
    array([[0.  , 0.25, 0.75]])
    """
    return np.outer(initial_values, _decay(alpha, forcing.shape[-1])) + _integrate(alpha, forcing)


def run_published(
    response: Array,
    inputs: Array,
    n_basis: int,
    *,
    shrinkage: float = 0.001,
    random_effects: bool = True,
    start_alpha: float | None = None,
    fixed_alpha: float | None = None,
    maxiter: int = 99,
    tol: float = 1e-4,
) -> PublishedFit:
    """Fit flode as the authors' scripts do.

    Parameters
    ----------
    response : ndarray, (N, J)
        Complete trials on an even grid, which is taken to run from 0 to 1.
    inputs : ndarray, (N, J, P)
        The design's columns, with the intercept's if one is wanted.
    n_basis : int
        The number of cubic B-splines, K.
    shrinkage : float
        The ridge's share of the penalty, in (0, 1].
    random_effects : bool
        Whether trials have their own forcing.
    start_alpha, fixed_alpha : float, optional
        Where alpha starts, in place of the least-squares search; or where it is held.
    maxiter : int
        The limit on iterations.
    tol : float
        Stop once the log-likelihood changes by no more than this for each observation.

    Returns
    -------
    PublishedFit

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(40, 30))
    >>> y = published_mean(3.0, 20 * x, np.zeros(40)) + rng.normal(0, 0.01, x.shape)
    >>> round(float(run_published(y, x[:, :, None], 6).history["alpha"][-1]), 1)
    3.0
    """
    given = start_alpha if fixed_alpha is None else fixed_alpha
    problem = _Problem(response, inputs, n_basis, shrinkage)
    start = problem.search_alpha() if given is None else float(given)
    state = _Iterate(problem, start, random_effects)

    rows: list[list[float]] = []
    converged, last_llf, last_rss = False, -np.inf, np.inf
    for iteration in range(1, maxiter + 1):
        state.iterate(
            move_alpha=fixed_alpha is None, move_effects=random_effects and iteration > WARM_UP
        )
        rows.append([getattr(state, name) for name in HISTORY])
        settled = abs(state.llf - last_llf) <= tol * response.size
        worse = state.llf < last_llf or state.rss > last_rss
        if settled or (iteration >= WATCH_FROM and worse):
            converged = True
            break
        last_llf, last_rss = state.llf, state.rss

    return PublishedFit(
        start_alpha=start,
        coefficients=state.coefficients,
        initial_values=state.initial_values,
        trial_coefficients=state.trial_coefficients,
        converged=converged,
        history=dict(zip(HISTORY, np.array(rows).T, strict=True)),
    )


def _decay(alpha: float, n_points: int) -> Array:
    return np.exp(-alpha / (n_points - 1) * np.arange(n_points))


def _integrate(alpha: float, forcing: Array) -> Array:
    """Apply L along the last axis: the trapezoidal rule, less its end point s = t."""
    step = 1 / (forcing.shape[-1] - 1)
    weighted = forcing * step
    weighted[..., 0] /= 2
    retained = np.exp(-alpha * step)
    return lfilter([0.0, retained], [1.0, -retained], weighted)


def _integrate_transposed(alpha: float, values: Array) -> Array:
    """Apply L' along the last axis: the same recursion, backwards in time."""
    step = 1 / (values.shape[-1] - 1)
    retained = np.exp(-alpha * step)
    result = lfilter([0.0, retained * step], [1.0, -retained], values[..., ::-1])[..., ::-1]
    result[..., 0] /= 2
    return result


def _solve(matrix: Array, target: Array) -> Array:
    """Solve normal equations, leaving at zero the directions that they do not determine."""
    # A unit diagonal keeps the rank decision free of the inputs' units.
    scale = np.sqrt(np.diag(matrix))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    vectors = vectors[:, kept] / scale[:, None]
    return vectors @ (target @ vectors / values[kept])


class _Problem:
    """The data, and the least-squares algebra that stands in for the (N, J, P K) design."""

    def __init__(self, response: Array, inputs: Array, n_basis: int, shrinkage: float) -> None:
        self.response = np.asarray(response, dtype=float)
        self.inputs = np.ascontiguousarray(np.moveaxis(inputs, 2, 0), dtype=float)
        self.n_points = response.shape[1]
        self.splines = basis(np.linspace(0.0, 1.0, self.n_points), n_basis)
        self.penalty = published_penalty(self.n_points, n_basis, shrinkage)
        self.prior_root = np.linalg.inv(np.linalg.cholesky(self.penalty)).T
        self.floor = max(np.finfo(float).eps * float(self.response.var()), TINY)
        self.moments = self.inputs.transpose(0, 2, 1)[:, None] @ self.inputs

    def forcing(self, coefficients: Array) -> Array:
        return np.einsum("pnj,pj->nj", self.inputs, coefficients @ self.splines.T)

    def regress(self, alpha: float, target: Array, ridge: float = 0.0) -> Array:
        """Return the (P, K) coefficients that best explain `target`, given the penalty's weight.

        Block (p, q) of the design's cross-product is ``Θ' [(L' L) ∘ X_p' X_q] Θ``.
        """
        squared = _integrate_transposed(alpha, _integrate(alpha, np.eye(self.n_points)))
        blocks = np.array([self.splines.T @ (squared * row) @ self.splines for row in self.moments])
        terms = np.arange(len(blocks))
        blocks[terms, terms] += ridge * self.penalty
        pulled_back = _integrate_transposed(alpha, target)
        score = np.einsum("pnj,nj->pj", self.inputs, pulled_back) @ self.splines
        gram = blocks.transpose(0, 2, 1, 3).reshape(score.size, score.size)
        return _solve(gram, score.ravel()).reshape(score.shape)

    def least_squares(self, alpha: float) -> tuple[Array, float]:
        """Return the unpenalised coefficients and their loss, from the observed first values."""
        target = self.response - np.outer(self.response[:, 0], _decay(alpha, self.n_points))
        coefficients = self.regress(alpha, target)
        residuals = target - _integrate(alpha, self.forcing(coefficients))
        return coefficients, float(np.vdot(residuals, residuals))

    def search_alpha(self) -> float:
        """Search three grids, each finer than the last and centred on its best value."""
        best = 10.0
        for reach, size in ((10.0, 11), (1.0, 5), (0.5, 11)):
            grid = np.round(best + np.linspace(-reach, reach, size), 1)
            best = min(grid[grid >= 0], key=lambda alpha: self.least_squares(alpha)[1])
        return float(best)


class _Iterate:
    """The current estimates. Their order of updating decides where the algorithm stops."""

    def __init__(self, problem: _Problem, alpha: float, random_effects: bool) -> None:
        n_basis = len(problem.penalty)
        self.problem = problem
        self.alpha = alpha
        self.coefficients = problem.least_squares(alpha)[0]
        self.initial_values = problem.response[:, 0].copy()
        self.trial_coefficients = np.zeros((len(problem.response), n_basis))
        self.trial_root = np.zeros((n_basis, n_basis))
        self.trial_variance = START_VARIANCE if random_effects else 0.0
        self.coefficient_variance = START_VARIANCE
        self.noise_variance = self.llf = self.rss = np.nan

    def iterate(self, move_alpha: bool, move_effects: bool) -> None:
        problem, response = self.problem, self.problem.response
        self._update_alpha_and_noise(move_alpha)
        decay = _decay(self.alpha, problem.n_points)
        design = _integrate(self.alpha, problem.splines.T).T
        if move_effects:
            # Inverting P / var_d + D' D / var directly fails when there is almost no noise.
            _, singular, axes = np.linalg.svd(np.linalg.qr(design @ problem.prior_root, mode="r"))
            information = np.pad(singular**2, (0, len(axes) - len(singular))) / self.noise_variance
            precision = 1 / self.trial_variance + information
            self.trial_root = problem.prior_root @ axes.T / np.sqrt(precision)

        remainder = response - self.trial_coefficients @ design.T
        ridge = self.noise_variance / self.coefficient_variance
        target = remainder - np.outer(self.initial_values, decay)
        self.coefficients = problem.regress(self.alpha, target, ridge)
        self.coefficient_variance = self._roughness(self.coefficients)

        forced = _integrate(self.alpha, problem.forcing(self.coefficients))
        self.initial_values = (remainder - forced) @ decay / (decay @ decay)
        marginal = response - forced - np.outer(self.initial_values, decay)
        if move_effects:
            gain = design @ self.trial_root @ self.trial_root.T / self.noise_variance
            self.trial_coefficients = marginal @ gain
            spread = self._roughness(self.trial_root.T) * len(self.trial_root)
            self.trial_variance = self._roughness(self.trial_coefficients) + spread

        self.rss = float(np.sum((marginal - self.trial_coefficients @ design.T) ** 2))
        self.llf = self._loglike(marginal, design)

    def _update_alpha_and_noise(self, move_alpha: bool) -> None:
        problem = self.problem
        forcing = problem.forcing(self.coefficients) + self.trial_coefficients @ problem.splines.T

        def expected_loss(alpha: float) -> float:
            residuals = problem.response - published_mean(alpha, forcing, self.initial_values)
            rows = _integrate(alpha, (problem.splines @ self.trial_root).T)
            spread = len(residuals) * np.vdot(rows, rows)
            return float(np.vdot(residuals, residuals) + spread)

        if move_alpha:
            bounds = (max(0.0, self.alpha - 1), self.alpha + 1)
            found = minimize_scalar(expected_loss, bounds=bounds, options={"xatol": 1e-8})
            self.alpha = float(found.x)
        self.noise_variance = max(expected_loss(self.alpha) / problem.response.size, problem.floor)

    def _roughness(self, coefficients: Array) -> float:
        """Return the mean penalty for each spline coefficient."""
        total = float(np.vdot(coefficients @ self.problem.penalty, coefficients))
        return max(total / coefficients.size, TINY)

    def _loglike(self, residuals: Array, design: Array) -> float:
        """Return the log-likelihood, working in the eigenbasis of a trial's covariance."""
        root = (design @ self.problem.prior_root).T
        _, singular, directions = np.linalg.svd(root, full_matrices=False)
        variances = self.noise_variance + self.trial_variance * singular**2
        scores = residuals @ directions.T
        outside = np.sum((residuals - scores @ directions) ** 2) / self.noise_variance
        n_trials, n_points = residuals.shape
        log_det = np.log(variances).sum() + (n_points - len(singular)) * np.log(self.noise_variance)
        constant = n_trials * (n_points * np.log(2 * np.pi) + log_det)
        return float(-(constant + outside + np.sum(scores**2 / variances)) / 2)
