"""Sizes past which a request is refused, before any memory is taken."""

SAMPLES = 2**24
STATIONS = 2_000
INPUTS = 100
BINS = 1_000_000  # in all, for one marginal
ENSEMBLE_BYTES = 8 * 2**30
FILE_BYTES = 64 * 2**20  # atmosphere tables and sample files
SCENARIO_BYTES = 2**20
