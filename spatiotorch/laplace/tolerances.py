"""When a search for the mode of the latent values stops. Tolerances are on the Newton decrement."""

MAX_ITERATIONS = 200
FINEST = 1e-16  # the tolerance at which the mode is as good as exact
# A value that is not corrected with z errs to first order in the mode's error, so its mode must be that much better.
VALUE_ALONE = 1e-22
ROUNDING = 1e-8  # a decrement below this changes the value by less than can be measured
