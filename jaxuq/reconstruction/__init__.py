"""From an ensemble to marginals, probabilities and footprints, in NumPy and SciPy."""
