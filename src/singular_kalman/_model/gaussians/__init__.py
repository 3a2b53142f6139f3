"""Single Gaussians and conditionals, and the operations between them.

    reading.py           the user's arguments as arrays of one framework and dtype
    checks.py            checks of those arguments, and finding the entry to blame
    noise.py             zero-mean noise, given by a factor or by a covariance
    square_root.py       a factor that is smooth in its covariance, for draws
    precision.py         from a precision matrix to a factor and flat directions
    distributions.py     `Gaussian` and `Conditional`
    box_cox.py           the transformation of y that an observation may have
    nonlinear.py         `Nonlinear`: a function with noise, in the place of a `Conditional`
    operations.py        `marginal`, `invert` and `update`
    covariance_form.py   conditioning in covariance form, which supplies only derivatives
    stationary.py        the stationary distribution of a stable transition

A *factor* F is a square root of a covariance: cov = F Fᵀ.
"""
