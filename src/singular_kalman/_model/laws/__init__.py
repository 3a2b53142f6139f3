"""Sensors that are not Gaussian: counts, and noise with heavy tails.

Such a sensor has a *law* p(y | η). Its *signal* η is what it would read in the Gaussian model,

    η = C x + d + Gaussian noise, if the model has any.

Given their signals, the entries of y are independent. Everything here works entry by entry, and
knows nothing of states. `_inference/reweighting` joins it to the smoother.

    law.py        what each law must offer
    laws.py       `Laws`, which holds those of all sensors
    counts.py     Poisson, binomial and negative binomial counts
    student.py    Student's t
    densities.py  log-densities that keep their digits at large counts
"""
