"""`choose`: from data to a fitted model, with nothing else given.

    candidates.py   the models that may be tried, the first ones, and the neighbours of each
    trials.py       fitting one candidate to all the series that want it, and ruling out bad fits
    stepwise.py     the search, which walks from each series' best candidates to their neighbours
    choose.py       the public function: take y, run the search in memory or on Dask
    chosen.py       turning what each series has chosen into one `Fit`

Here a *series* is whatever has parameters of its own. A batch that shares them counts as one.
"""
