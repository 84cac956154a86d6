"""Flode's design written out in full, for users who want to see or reuse it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flodestat.estimation.projection import Propagation
from flodestat.estimation.sample import batches
from flodestat.estimation.scaling import Scaling
from flodestat.estimation.terms import Curve
from flodestat.numerics.trials import Array
from flodestat.results.specification import Specification

_MAX_TENSOR_CELLS = 500_000_000


@dataclass(frozen=True)
class DesignTensors:
    """The linear model that `Flode` is at one alpha, in the user's units.

    Trial i has the mean ``y_i(0) * decay + fixed[i] @ b + random @ d_i``, with b the spline
    coefficients in ``params``.

    Attributes
    ----------
    fixed : ndarray, (N, J, coefficients)
    random : ndarray, (J, K)
    decay : ndarray, (J,)
        With ``order=2``, (J, 2): the responses to an initial position and velocity.

    Notes
    -----
    If trials differ in their times or in alpha, `random` and `decay` get a first axis of N.
    """

    fixed: Array
    random: Array
    decay: Array


def design_tensors(spec: Specification, rates: Array) -> DesignTensors:
    """Return the tensors at the engine's rates."""

    def unrotated(size: int) -> Curve:
        return Curve(size, np.eye(size), np.empty((0, size)))

    terms = tuple(unrotated(term.n_basis) for term in spec.design.terms)
    effects = unrotated(max(term.n_basis for term in (*terms, spec.design.effects)))
    design = replace(spec.design, terms=terms, effects=effects)
    shape, order = spec.trials.response.shape, design.dynamics.order
    if spec.trials.response.size * design.size > _MAX_TENSOR_CELLS:
        raise ValueError(
            f"The design tensor would be past the limit of {_MAX_TENSOR_CELLS:,} numbers. "
            "Build a model of fewer trials to look at it; fit() does not need it."
        )
    trials = replace(spec.trials, response=np.zeros(shape))
    scaling = Scaling.of_time(spec.schema.time_range, len(terms))
    fixed, random, decay = (np.empty((*shape, n)) for n in (design.size, effects.size, order))
    for rows, batch in batches(trials, spec.level, design, scaling):
        propagation = Propagation(design, batch, rates[batch.level])
        fixed[rows] = np.moveaxis(propagation.data(batch)[:-1], 0, -1) * scaling.span**order
        random[rows] = propagation.effect_curves.swapaxes(1, 2) * scaling.span**order
        decay[rows] = propagation.free.swapaxes(1, 2) / scaling.state_units(order)
    decay = decay[..., 0] if order == 1 else decay
    if len(trials.time) == 1 and (rates == rates[0]).all():
        random, decay = random[0].copy(), decay[0].copy()
    return DesignTensors(fixed, random, decay)
