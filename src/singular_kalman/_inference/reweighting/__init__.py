"""Counts, heavy tails and bounds, by re-weighting the Gaussian estimators.

Whatever is not Gaussian is replaced by *stand-ins*: Gaussian rows with a value and a weight at each
step. The ordinary smoother estimates the states, the stand-ins are made anew at that estimate, and
so on until they are at rest. With the filter in the smoother's place, each step's stand-ins come to
rest at that step's filtered estimate.

Durbin and Koopman call a stand-in a *pseudo-observation*, and expectation propagation a *site*.

    loop.py            that loop, for any kind of stand-in
    stand_ins.py       a model's sensors with stand-ins for their laws, and reading their signals
    law_search.py      moving those stand-ins until they are at rest
    half_counts.py     what a filter does with a zero that comes before any other evidence
    likelihood.py      from the likelihood of the stand-ins to that of the laws
    reports.py         the errors and warnings of a search
    approximation.py   what the estimators call: the Gaussian model, with its derivatives
    barrier.py         the search for the mode within bounds

Arrays are shaped like y, (*batch, T, columns). A number that each series has for itself is
(*batch, 1, 1).
"""
