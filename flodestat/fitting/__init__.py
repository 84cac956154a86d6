"""The engine: one penalised Gaussian mixed model, fitted on arrays.

Trial i, observed at its own nodes, follows::

    y_i = E a_i + X_i b + D d_i + noise,     X_i = L [forcing of each term],  D = L Theta

================  ==============  ===================================================
Symbol            Name in code    Meaning
================  ==============  ===================================================
theta             ``theta``       what the mean is not linear in: each level's rates
L                 ``operator``    maps a forcing to a response; the identity if static
E, a_i            ``free``        the unforced solutions, and the trial's initial state
b                 ``coef``        the M coefficients of all terms
Q                 ``penalty``     b has precision Q / sigma^2; diagonal, so a vector
d_i               ``effects``     the trial's own forcing: a curve, and a level
Omega             ``precision``   d_i has precision Omega / sigma^2; diagonal too
sigma^2           ``scale``       the noise variance
U                 ``basis``       [E, D], all that is particular to a trial
W                 (`Projection`)  I - U (U'U + Omega)^-1 U', with 0 in Omega for a_i
[X y]' W [X y]    ``gram``        summed over trials; the response comes last
================  ==============  ===================================================

Time is scaled to [0, 1] and the columns are standardised; `scaling` converts back. Stacks of
curves have the shape (columns, trials, nodes).
"""
