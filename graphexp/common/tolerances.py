"""When two beliefs count as equal. The searches and an explanation's sentences share these."""

TIE_TOLERANCE = 1e-9
"""Two classes are tied if their probabilities, or the logarithms of those, differ by less."""
SAME_BELIEF = 1e-6
"""Beliefs whose probabilities differ by a smaller share give the same verdict. Many reviews lie
right on the threshold, where rounding alone would put their trees on its other side."""
