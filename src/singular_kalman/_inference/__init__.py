"""What users call on a model and its data, and what they get back.

The arithmetic of the linear filter and smoother lies below, in `_kalman`.

    intake.py       checking the arguments that all estimators share
    estimators.py   `log_likelihood`, `filter`, `smooth`, `forecast` and `simulate`
    own_ends.py     forecasts from each series' own last value
    sizes.py        how much memory each call takes, and refusing what cannot fit
    watching.py     stopping a call whose factors turn out not to fit
    gradient.py     `log_likelihood_gradient`
    lazy.py         estimates for a Dask array of series, block by block
    results/        `Filtered`, `Smoothed` and `Forecast`, and all that can be read from them
    nonlinear/      linearising a nonlinear model along its data, and finding its most likely path
    reweighting/    counts, heavy tails and bounds, by a loop around the Gaussian estimators
    stream/         `Stream`, a filter that takes data as they arrive
"""
