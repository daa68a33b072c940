"""The integer codes that the mixture and its compiled passes share."""

CENSORED, EXACT, BETWEEN, BELOW = range(4)
"""How a subject's time was observed."""

LOCATION, SCALE, CURE, SHAPE = range(4)
"""The first channels. J shape channels start at ``SHAPE``; K locations, K scales and K logits follow."""

LAWS = ("normal", "extreme_value", "t_mixture", "burr", "spline", "gumbel")
"""The forms of error law that are compiled."""
