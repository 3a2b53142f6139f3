"""The powers of ε by which the passes look for repeats and judge whether digits are lost.

Each constant is an exponent p, for the threshold ε**p or ε**-p, where ε is the machine epsilon of
the dtype. A relative error of ε**p leaves the share p of the digits.
"""

FAINT_ROW = 0.5
"""The share of a sensor's largest weights over time that counts as rounding in each of its rows.

A step whose row of C is fainter than that is drowned by the rounding of y, and so must not be used
to repair the state. The value is empirical.
"""

ACCEPTED_ERROR = 0.25
"""The error that passes without a warning: a result must keep a quarter of its digits.

States are held to it, in standard deviations. So is the log-likelihood under a mild digit risk.
"""

ACCEPTED_LIKELIHOOD_ERROR = 0.5
"""The error of the log-likelihood that passes without a warning under a severe digit risk.

Optimisers take differences of the log-likelihood, which is therefore held to half of its digits.
"""

USUAL_LIKELIHOOD_ROUNDING = 0.6
"""The relative change of a log-likelihood between two runs that counts as no change at all.

A sum over many steps is large, and has an absolute error to match. The value is empirical.
"""

COARSE_UPDATE = 1 - ACCEPTED_ERROR
"""The share of a state's size below which its update is too small to be added accurately.

Adding an update u to a state x errs by ε x, which is ε x / u relative to the update. That exceeds
ε**ACCEPTED_ERROR once u < ε**(1 − ACCEPTED_ERROR) x.
"""

INNOVATION_STD_RANGE = 0.3
"""An innovation whose standard deviation varies in time by more than ε**-p puts digits at risk.

The threshold only decides whether a second run measures the error. The value is empirical.
"""

HUGE_INNOVATIONS = 0.5
"""A log-likelihood below −ε**-p for each entry of y puts digits at risk.

The rounding of each entry's term is then at least ε**(1 − p), which is the order of the error that
`ACCEPTED_LIKELIHOOD_ERROR` allows.
"""

REPAIR_ERROR_RANGE = 0.5
"""A repeat whose rounding error varies in time by more than ε**-p puts digits at risk.

The threshold only decides whether a second run measures the error. The value is empirical.
"""

STD_FLOOR = 0.5
"""The share of a state's typical spread that is added to its standard deviation as a unit of error.

It keeps the unit from being zero, and is too small to hide an error otherwise. The value is
empirical.
"""
