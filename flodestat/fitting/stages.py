"""From the maximum of the likelihood to the estimate that is reported.

The stages: choose what theta is learnt from, solve under model weighting, solve under tempered
weights, choose between the two, and learn the carry-over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flodestat.fitting import carry_over, choosing, em, freedom, leave_out, tuning
from flodestat.fitting.carry_over import CarryOver
from flodestat.fitting.estimate import Estimate, Options
from flodestat.fitting.identifiability import hides_theta
from flodestat.fitting.input_equations import InputEquations
from flodestat.fitting.likelihood import Likelihood
from flodestat.fitting.linearised import Expansion, Linearised
from flodestat.fitting.normal_equations import NormalEquations
from flodestat.fitting.projection import Propagations
from flodestat.fitting.sample import Sample
from flodestat.numerics.linalg import total
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design

_WHITE = 2.0  # the white variance that tempering adds, over a trial's mean variance
_NEAR = 0.1  # in transformed theta: variances and penalties that were fitted this near will do
_ROUNDS = 8


class Stages:
    """Maximises a design's likelihood on a sample; `finish` does the rest."""

    def __init__(self, design: Design, sample: Sample, options: Options) -> None:
        self.design, self.sample, self._options = design, sample, options
        self._equations = NormalEquations(design, sample)
        history, descent = em.maximise(self._equations, options)
        self._state, fixed = descent.point, options.fixed is not None
        self.solution = descent.point.solution
        self.maximum = Estimate.at_end(
            history, self.solution.coef, descent.converged, fixed, self._equations.dof
        )
        self.maximum = replace(self.maximum, deviations=self.solution.deviations)

    def finish(self) -> tuple[Estimate, Linearised]:
        """Return the estimate that the options ask for, or that the data favour."""
        design, sample, weighting = self.design, self.sample, self._options.weighting
        estimate, linear = model = self._model_weighted()
        carry = CarryOver.unfitted(design, sample.some) if design.dynamics.order else None
        if weighting != "model":
            tempered = self._tempered(*model)
            contest = choosing.contest(model, tempered, carry) if weighting == "auto" else None
            if contest is None or choosing.favours_equal(contest, model, tempered):
                estimate, linear = tempered
                contest = contest and replace(contest, other_theta=model[0].theta)
                if linear.n_theta:  # the tangents were taken before the last solve
                    linear = self._linearised(
                        estimate, estimate.expansion(design, sample), model[1]
                    )
            estimate = replace(estimate, contest=contest)
        flows = Propagations(design, estimate.theta)
        carried = tuple(
            carry
            and carry_over.learn(carry, sample, flows, estimate.coef, estimate.deviations[:depth])
            for depth in range(1 + len(sample.tiers))
        )
        return replace(estimate, carry_over=carried), linear

    def _model_weighted(self) -> tuple[Estimate, Linearised]:
        design, sample, maximum = self.design, self.sample, self.maximum
        if sample.tiers:
            maximum = self._solved(self._informed(maximum))[0]
        linear = maximum.linearised(design, sample)
        if (said := self._inputs_say(linear, maximum, linear.about)) != "enough":
            return replace(maximum, inputs_silent=said == "nothing"), linear
        del linear  # its stacks are the fit's largest arrays
        estimate = replace(maximum, theta_from="inputs")
        for _ in range(_ROUNDS):
            estimate, settled = self._solved(self._informed(estimate))
            if settled:
                break
            estimate = self._with_variances(estimate)
        else:
            estimate = self._solved(estimate)[0]
        return estimate, estimate.linearised(design, sample)

    def _tempered(self, estimate: Estimate, leader: Linearised) -> tuple[Estimate, Linearised]:
        design = self.design
        for remaining in reversed(range(_ROUNDS)):
            # Up to its size, V / m + 2 I is V with this factor on the effects' precision. Here m
            # is the mean of V's diagonal without the level, and V is in units of the noise.
            temper = 1 + _WHITE * (1 + estimate.wandering(design))
            estimate = replace(estimate, weighting="equal", temper=temper)
            about = estimate.expansion(design, self.sample)
            if not (about.n_theta or len(design.random_penalties)):  # nothing to temper
                about = leader.about
            estimate = self._informed(replace(estimate, term_weights=self._tuned(about)))
            undecided = estimate.theta_from == "likelihood"
            if undecided and self._inputs_say(leader, estimate, about) == "enough":
                estimate = replace(estimate, theta_from="inputs", inputs_silent=False)
            estimate, settled = self._solved(estimate)
            if settled or not remaining:
                break
            estimate = self._with_variances(estimate)
        # The cross-products are for the theta at which this round began, and so must b be.
        there = about.coef_under(estimate.penalty(design))
        return estimate, self._linearised(replace(estimate, coef=there), about, leader)

    def _inputs_say(self, likelihood: Linearised, estimate: Estimate, about: Expansion) -> str:
        """Return how much the inputs tell of theta, under an estimate's weighting."""
        asked = self._options.theta_from
        if not about.n_theta:
            return "little"
        only_delays = self.design.parameters.pinned[: self.design.n_rates].all()
        if asked == "inputs" or (asked == "auto" and only_delays):
            return "enough"
        if hides_theta(self.design, self.sample):
            return "nothing"
        if asked == "likelihood":
            return "little"
        equations = self._input_equations(estimate)
        inputs = about.linearised(equations.penalty, True, about.coef_under(equations.penalty))
        return choosing.inputs_say((self.maximum, likelihood), inputs, equations)

    def _informed(self, estimate: Estimate) -> Estimate:
        """Give an estimate what its penalty needs to know of the groups, if there are any."""
        if not self.sample.tiers:
            return estimate
        design = self.design
        found = self._equations.solve(
            estimate.theta, estimate.weights(design), estimate.penalty(design)
        )
        alone = total(np.einsum("gkk->k", share.grams) for share in found.shares)[:-1] + 1e-100
        grouped = np.clip(found.gram.diagonal()[:-1], 1e-9 * alone, alone)
        return replace(estimate, information=np.array([alone, grouped]))

    def _linearised(self, estimate: Estimate, about: Expansion, leader: Linearised) -> Linearised:
        by_inputs = estimate.theta_from == "inputs"
        linear = about.linearised(estimate.penalty(self.design), by_inputs, estimate.coef)
        return linear if by_inputs or not linear.n_theta else linear.with_theta_of(leader)

    def _input_equations(self, estimate: Estimate) -> InputEquations:
        return InputEquations(
            self._equations, estimate.weights(self.design), estimate.penalty(self.design)
        )

    def _solved(self, estimate: Estimate) -> tuple[Estimate, bool]:
        """Solve with the weighting and penalty held, and say whether theta stayed near."""
        equations, options = self._input_equations(estimate), self._options
        if estimate.theta_from != "inputs":
            solution = self._equations.solve(estimate.theta, equations.weighting, equations.penalty)
            return replace(estimate, coef=solution.coef, deviations=solution.deviations), True
        root = equations.solve(estimate.theta, min(options.maxiter, 60), options.tol)
        theta, coef = root.solution.theta, root.solution.coef
        moved = np.ptp(
            self.design.parameters.transformed(np.array([theta, estimate.theta])), axis=0
        )
        estimate = replace(estimate, deviations=root.solution.deviations)
        converged = root.converged and self.maximum.converged
        return replace(estimate, theta=theta, coef=coef, converged=converged), moved.max() < _NEAR

    def _with_variances(self, estimate: Estimate) -> Estimate:
        """Give an estimate the variances that the likelihood favours at its theta."""
        self._state = state = em.refit_variances(self._equations, self._state, estimate.theta)
        _, effects, terms = Likelihood(self._equations, estimate.theta).split(state.x)
        return replace(estimate, scale=state.scale, effect_weights=effects, term_weights=terms)

    def _tuned(self, about: Expansion) -> Array:
        """Return the penalties' weights that predict left-out trials best, with theta held."""
        design, first = self.design, 2 * about.n_theta
        if not len(design.penalties):
            return np.empty(0)
        grams, whole = about.products[:, first:, first:], about.total[first:, first:]
        count = min(len(grams), tuning.FOLDS)
        folds = np.array([grams[fold::count].sum(axis=0) for fold in range(count)])
        weights, _ = tuning.tune(folds, len(grams), design.penalties, self._equations.floor)
        tuned = weights @ design.penalties
        edf = freedom.degrees_of_freedom(whole, leave_out.inverse(whole, tuned), design.slices)
        return weights * design.for_penalties(
            freedom.lightened(whole, tuned, design.slices, edf)[1]
        )
