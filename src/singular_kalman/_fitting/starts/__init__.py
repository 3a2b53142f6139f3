"""Where the search for a maximum starts.

| file | its job |
| --- | --- |
| `summarise.py` | Read from a family how y is to be differenced, and what it is regressed on. |
| `statistics.py` | Compute the `Summary` of each series: its level, spread and periodogram. |
| `whittle.py` | Guess the coefficients of an ARMA model from a periodogram. |
| `screen.py` | Combine the parts' guesses into candidates, and keep the promising ones. |
| `earlier.py` | Read the estimates that the user gives to a family's fit, to take their place. |
| `rescale.py` | Move the start that the user gives to `fit` to the data's level and units. |

A family's fit passes through the first four in this order. From the summary, each part guesses a
few *options* for each of its free arguments; see `parts/_guesses.py`. A *candidate* takes one
option for every argument, and a *start* is a candidate from which a search is run.

`fit` has no parts to ask, and uses only `rescale.py`.
"""
