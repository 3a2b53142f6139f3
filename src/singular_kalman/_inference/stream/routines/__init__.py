"""A stream's fast paths, for one update after another, all alike.

Such an update would spend nearly all its time in checks, and in other calls from Python. So after
an update on its own model has passed all checks, a stream keeps a *routine*, which takes the next
ones without them. Whatever a routine declines goes the general way.

    routine.py       what all routines share
    choose.py        which routine a stream gets
    constant.py      that of a constant linear model
    look_ahead.py    finding its factors in advance
    varying.py       that of a sum of parts, of which some depend on the step's time or inputs
    nonlinear.py     that of a nonlinear model with noise on each sensor
    backlog.py       adding up the log-likelihood of those two afterwards
"""
