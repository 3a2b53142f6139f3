"""What the estimators return, and all that can be read from it.

`Filtered` and `Smoothed` share the base class `Estimate`, and `Forecast` stands alone. A result's
fields begin with an underscore to keep them out of its public names. The modules here read them
freely, and `interface.py` has the functions through which other packages should.

In shapes, T is the number of steps, n the number of states, and m the number of sensors, which are
the entries of one observation. *batch stands for any leading axes, over independent series.
"""
