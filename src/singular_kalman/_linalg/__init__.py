"""Linear algebra on stacks of matrices. Nothing here knows of models or of data.

matrices.py     products, blocks and norms, whose leading axes broadcast
timelines.py    stacks that have a time axis
ranks.py        decisions on what is zero, singular or equal to within rounding
tolerances.py   every threshold that depends on the precision
memory.py       refusing arrays that cannot fit
echelon.py      a basis in reduced echelon form
doubled.py      matrix products with twice the digits
polynomials.py  lag polynomials, on the host
quadrature.py   integrals in one variable, for each entry of an array
chains/         the two recursions from which the filter and the smoother are built
"""
