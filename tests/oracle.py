"""The three models in plain dense algebra, in the user's units, with none of the package's code."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import quad_vec
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal


def splines(size, start=0.0, end=1.0):
    knots = np.r_[[start] * 3, np.linspace(start, end, size - 2), [end] * 3]
    return BSpline(knots, np.eye(size), 3)


@cache
def roughness(size):
    bend = splines(size).derivative(2)
    breaks = np.linspace(0, 1, size - 2)
    matrix = quad_vec(lambda t: np.outer(bend(t), bend(t)), 0, 1, points=breaks[1:-1])[0]
    return matrix / np.diag(matrix).mean()


def system(rates):
    return np.array([[-rates[0]]] if len(rates) == 1 else [[0, 1], [-rates[1], -rates[0]]])


def integration_matrix(rates, time):
    """Integrate the impulse response against each node's hat function, by Gauss's rule."""
    if not len(rates):
        return np.eye(len(time))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    share, matrix = (nodes + 1) / 2, np.zeros((len(time), len(time)))
    values, vectors = np.linalg.eig(system(rates))
    residues = vectors[0] * np.linalg.inv(vectors)[:, -1]
    for j, width in enumerate(np.diff(time)):
        lag = time[j + 1 :, None] - time[j] - width * share
        kernel = (np.exp(lag[..., None] * values) @ residues).real * weights * width / 2
        matrix[j + 1 :, j] += kernel @ (1 - share)
        matrix[j + 1 :, j + 1] += kernel @ share
    return matrix


def free_solutions(rates, elapsed):
    if not len(rates):
        return np.empty((len(elapsed), 0))
    return np.array([expm(system(rates) * t)[0] for t in elapsed])


@dataclass
class Dense:
    """y = free a + fixed b + random d + noise, for all observed rows of a long frame."""

    y: np.ndarray
    fixed: np.ndarray
    random: np.ndarray
    free: np.ndarray
    trial: np.ndarray
    size: int

    @classmethod
    def build(cls, frame, rates, size, centred=True):
        """`rates` is a tuple, or a function from a trial's rows to one."""
        basis = splines(size, frame.time.min(), frame.time.max())
        centre_y, centre_x = frame.y.mean() * centred, frame.x.mean() * centred
        parts = []
        for _, rows in frame.sort_values("time").groupby("trial"):
            time, seen = rows.time.to_numpy(), rows.y.notna().to_numpy()
            own = rates(rows) if callable(rates) else rates
            operator, theta = integration_matrix(own, time)[seen], basis(time)
            forcing = np.hstack([theta, theta * (rows.x.to_numpy() - centre_x)[:, None]])
            free = free_solutions(own, time[seen] - time[seen][0])
            response = rows.y.to_numpy()[seen] - centre_y
            parts.append((response, operator @ forcing, operator @ theta, free))
        y, fixed, random, free = zip(*parts, strict=True)
        trial = np.repeat(np.arange(len(y)), list(map(len, y)))
        stacked = np.concatenate(y), np.vstack(fixed), block_diag(*random), block_diag(*free)
        return cls(*stacked, trial, size)

    def penalty(self, vcomp):
        shape = 0.001 * np.eye(self.size) + 0.999 * roughness(self.size)
        return block_diag(shape / vcomp["var[Intercept]"], shape / vcomp["var[x]"])

    def covariance(self, vcomp):
        shape = np.linalg.inv(np.eye(self.size) + vcomp.get("rho", 0) * roughness(self.size))
        own = vcomp.get("var_trial", 0) * shape + vcomp.get("var_level", 0)  # splines add up to 1
        effects = self.random @ np.kron(np.eye(self.trial[-1] + 1), own) @ self.random.T
        return vcomp["var_noise"] * np.eye(len(self.y)) + effects

    def weight(self, vcomp, white=0.0, loosening=1.0):
        """Remove the free solutions. `white` is added to the noise, and the size is 1 / noise's."""
        changed = {**vcomp, "var_level": vcomp.get("var_level", 0) * loosening}
        noise = vcomp["var_noise"]
        covariance = (self.covariance(changed) + white * np.eye(len(self.y))) / (1 + white / noise)
        inverse = np.linalg.inv(covariance)
        along = inverse @ self.free
        return inverse - along @ np.linalg.solve(self.free.T @ along, along.T)

    def llf(self, vcomp, coef=None):
        """Integrate the initial states out against a flat prior, and b unless it is given."""
        covariance, y = self.covariance(vcomp), self.y
        if coef is None:
            covariance = covariance + self.fixed @ np.linalg.solve(
                self.penalty(vcomp), self.fixed.T
            )
        else:
            y = y - self.fixed @ coef
        along = np.linalg.solve(covariance, self.free)
        information = self.free.T @ along
        best = self.free @ np.linalg.solve(information, along.T @ y)
        volume = -0.5 * np.linalg.slogdet(information / (2 * np.pi))[1]
        return multivariate_normal(best, covariance).logpdf(y) + volume

    def anchoring(self):
        """The matrix that starts each trial from its first response."""
        first = np.eye(len(self.y))[np.flatnonzero(np.diff(self.trial, prepend=-1))]
        return np.eye(len(self.y)) - (self.free @ first if self.free.size else 0)

    def coef(self, vcomp, weight=None):
        weight = self.weight(vcomp) if weight is None else weight
        left = self.fixed.T @ weight
        return np.linalg.solve(left @ self.fixed + self.penalty(vcomp), left @ self.y)

    def uncentred(self, coef, frame, restoring):
        intercept, slope = np.split(coef, 2)
        return np.r_[intercept - frame.x.mean() * slope + restoring * frame.y.mean(), slope]


def weight_of(res, dense, rates, points, span=1.0):
    """The weights that the manual describes, for a fit whose range holds this many points."""
    vcomp, white = res.vcomp, 0.0
    if res.weighting == "equal":
        time = np.linspace(0, span, points)
        random = integration_matrix(rates, time) @ splines(dense.size, 0, span)(time)
        shape = np.eye(dense.size) + vcomp.get("rho", 0) * roughness(dense.size)
        effects = vcomp.get("var_trial", 0) * np.diag(random @ np.linalg.solve(shape, random.T))
        # The fit finds this at the rates from which its last search began, which are near.
        white = vcomp["var_noise"] * (res._fit.estimate.temper - 1)
        assert np.isclose(white, 2 * (vcomp["var_noise"] + effects.mean()), rtol=0.25)
    return dense.weight(vcomp, white, 10 if res.alpha_from == "inputs" else 1)
