"""The work that precedes the data, and ends in a `Plan` for the filter.

Where ℓ combinations of the observations have no noise, they fix ℓ directions of the state, and the
filter needs to carry only the other n − ℓ. That *reduction* is section II of Krämer and Tronarp,
"Numerically robust Gaussian state estimation with singular observation noise", arXiv:2503.10279.

gaps.py       the model without the rows that belong to missing entries
scales.py     the typical spreads of states and sensors, which take the place of units
rotations.py  the coordinates that part the exactly known from the uncertain
plans.py      the matrices that the filter steps through, reduced or not
pooling.py    a few summaries in place of many independent sensors
reduced.py    the public `reduce`, and the plans that a model keeps
"""
