"""The exponents of ε that decide what a result reports."""

INNOVATION_ROUNDING = 0.75
"""An innovation's standard deviation counts as zero below ε to this power, relative to its terms.

The standard deviation of an exactly predicted sensor is not zero but rounding, a multiple of ε
times the size of the terms that cancel in it. Dividing by it would give a meaningless standardised
innovation, so NaN is reported. The exponent is empirical: it allows about 8,000 roundings in
float64, and about 50 in float32.
"""
