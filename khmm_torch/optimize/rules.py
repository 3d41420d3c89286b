"""The thresholds that the tensor optimiser and the compiled one share.

Damping is in units of the curvature's diagonal, and gains are in log-likelihood.
"""

FEASIBLE = 1e-13  # how far rounding may carry a probability across its limit
ROUNDS = 100  # of pivoting
PATIENCE = 4  # rounds without progress before only one constraint is exchanged at a time
MULTIPLIER_TOLERANCE = 1e-9  # in standard errors: releasing such a constraint gains nothing

RIDGE = 1e-10  # always added, so that a flat direction has a solution
DAMPING_MARGIN = 1.5  # over a negative eigenvalue, so that the damped model is not singular
# Levenberg-Marquardt: damping starts small, changes by a fixed factor, and is dropped at last.
FIRST_DAMPING, DAMPING_FACTOR, LEAST_DAMPING = 1e-4, 16, 1e-8

HALVINGS = 30  # a step of 1e-9 of the way that still loses is going the wrong way
RELATIVE_NOISE, ABSOLUTE_NOISE = 1e-14, 1e-13  # the rounding of a log-likelihood
NEGLIGIBLE_GAIN = 1e-5  # a step that fails while promising less than this had converged

POOR_MODEL = 0.2  # the share of its promise by which a step may miss before EM is tried too
GAIN_WORTH_EM = 1e-4  # below this, rounding and not the model explains a missed promise
WARM_UP_STEPS, WARM_UP_GAIN = 30, 0.1  # by then EM has found the scale of every entry
