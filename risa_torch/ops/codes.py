"""The integer codes that the mixture and its kernels share."""

CENSORED, EXACT, BETWEEN, BELOW = range(4)
"""How a subject's time was observed."""

MEMBERSHIP, CURE, LATE_EFFECT, LOCATION, SCALE, SHAPE = range(6)
"""What a parameter adds to: a logit, the log time ratio after a change point, the location, log σ, or the
error law's shape j at ``SHAPE + j``."""

ALL_GROUPS = -1
"""The group of a parameter that every group shares."""

NORMAL, EXTREME_VALUE, GUMBEL, T_MIXTURE, BURR, SPLINE = range(6)
"""The error laws that have a kernel."""
