"""Diffuse starts, by a square-root form of de Jong's augmented Kalman filter.

A diffuse start is x_0 = mean + δ M_0 + noise, where the row δ of d *coefficients* has a flat prior.
Given δ, the model is an ordinary one. Its covariances and gains do not depend on δ, and its means
are affine in δ. So after any step the filtered state, as a row, is

    x = a + δ M + z Lᵀ,        with z standard normal.

The *augmented mean* is the (d + 1) × n matrix [M; a]. The ordinary mean pass updates all its rows
at once, and the rows of M see zeros for data. The whitened innovations are then affine in δ too,
so δ is the solution of a least-squares problem. That loses fewer digits than the exact initial
filter, which fixes each direction of δ as soon as one entry of y depends on it.

The diffuse directions are also added to the factor L. Flat plus Gaussian is still flat, and the
added noise keeps exact observations from being singular.

Words:

- The *evidence* is the least-squares problem for δ, and the *unknowns* are the entries of δ.
- A direction of δ is *flat* while the evidence says nothing about it. It is *seen* once its
  evidence stands above rounding, and *pinned down* (identified) once it does so by a wide margin.
- A column of the start's diffuse matrix is *redundant* if it depends on the other columns.
- To *collapse* is to fold the posterior of δ into a and L, after which the plain filter goes on.
- The *anchor* is the step at which δ was defined. A *reanchoring* replaces δ by new coefficients,
  and thereby moves the anchor.
- A state's *scale* is a power of two near its typical spread.

Files, each of which builds on those before it:

    unknowns.py        the evidence, and how innovations are added to it
    directions.py      the evidence in diagonal form: which directions are seen or pinned down
    coefficients.py    the posterior of δ, and what it makes of the state and the likelihood
    anchors.py         moving the anchor, and collapsing
    evidence.py        the evidence and its rounding error along the stretches of a pass
    one_anchor.py      the schedule for a start that the first steps pin down
    moving_anchor.py   the schedule for any start
    undetermined.py    directions that the data never pin down

Shapes in this package leave out the leading axes, (*batch, time). There are n states.

References: P. de Jong (1991), The diffuse Kalman filter, Annals of Statistics 19, 1073–1083; and
J. Durbin and S. J. Koopman (2012), Time Series Analysis by State Space Methods.
"""
