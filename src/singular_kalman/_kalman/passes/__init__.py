"""The passes over one stretch of consecutive steps: factors, means, and the smoother's way back.

Factors do not depend on the values of y. So the filter is two passes, and series that share a
model and a pattern of gaps share the first of them.

    forward.py           one stretch of the filter, which is the next two passes
    factor_pass.py       the factors, from one LQ decomposition a step
    mean_pass.py         the means and the whitened innovations, given the factors
    repeats.py           the factor pass where an exact entry may be redundant
    repeats_rounding.py  what a stream must keep in order to look for such entries later
    backward.py          the smoother
    solution.py          what all passes have found

There are m sensors and n states. The factors belong to the reduced state, which has k entries.
Without a reduction, k = n.
"""
