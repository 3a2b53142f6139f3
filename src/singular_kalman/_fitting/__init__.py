"""Maximum likelihood, in three ways: `fit`, `Family.fit` and `em`.

| file | its job |
| --- | --- |
| `fit.py` | `fit`, for any function from parameters to a model. |
| `fit_family.py` | `Family.fit`: take y, have the estimates found, and build the result. |
| `run.py` | Find a family's estimates for data in memory. |
| `powers.py` | Do so for a family of transformed data, and find a free power. |
| `lazy_fit.py` | Do so for each block of a Dask array. |
| `family_messages.py` | Tell how the fit of each series has ended, and warn. |
| `verdicts.py` | The checks and words that `fit` and `Family.fit` share. |
| `held.py` | Find which parameters of the parts a fit holds fixed. |
| `roots.py` | Find the fitted roots that lie on the unit circle. |
| `rounding.py` | The error that all three searches allow in a log-likelihood. |
| `result.py` | `Fit`, which both return. |
| `ranking.py` | The table of fits by AICc, which `compare` returns and `choose` keeps. |
| `family/` | Models with unknown parameters, and the coordinates in which those are sought. |
| `starts/` | Where a search begins. |
| `search/` | The optimisers, and the standard errors. |
| `em/` | `em`, which shares only `rounding.py` with the above. |

`fit` is given a start. `starts/rescale.py` moves that to the data's level and units, and
`search/` climbs from there.

`Family.fit` needs no start. It goes from `fit_family.py` to `run.py`, which summarises the data,
chooses starts from the parts' guesses, and lets `search/newton.py` climb from all of them at once.
The best maximum of each series goes back to `fit_family.py`.
"""
