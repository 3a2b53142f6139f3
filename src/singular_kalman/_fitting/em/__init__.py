"""Learning a model's arrays by expectation maximisation (EM), with no inverse of a noise.

A model has three *equations*: the initial state, the transition and the observation. Each has the
form

    outcome = [matrix, offset] u + F ε,        u = (x, 1),        ε ~ N(0, I),

where the initial state has no matrix, and its mean counts as its offset. EM regresses the whitened
noise ε on u. Every change thus lies in the range of F, and what is exact stays exact.

| file | its job |
| --- | --- |
| `em.py`, `learned.py` | The public call, and its result. |
| `learned_model.py` | Put the learned arrays into the user's model. |
| `masks.py`, `learnable.py` | Read `learn`, and check that EM can move what it asks for. |
| `groups.py` | Hold an equation as independent groups of rows. |
| `problem.py`, `expectation.py` | The E-step. |
| `maximisation.py` | The M-step. |
| `iteration.py`, `convergence.py` | Alternate the two steps, and decide when to stop. |
| `known_start.py` | Move the mean of a start that has no noise, which EM itself cannot. |
| `offsets.py`, `small_noises.py` | Make the moves for which EM itself would be too slow. |

In these files, a *gain* is an increase of the log-likelihood.
"""
