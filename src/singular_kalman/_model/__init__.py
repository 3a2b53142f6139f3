"""The linear or nonlinear state-space model, and what can be said of it without filtering.

    x_0 ~ initial        x_{t+1} = A x_t + b + noise        y_t = C x_t + d + noise

There are n states and m sensors, and a series has T steps.

    gaussians/          the distributions from which a model is built
    laws/               sensors that read counts, or whose noise has heavy tails
    model.py            `Model`: a start, a transition and an observation that fit together
    shape_checks.py     whether a transition and an observation suit the number of states
    stacking.py         joining the distributions of two models, for a sum or a stack
    components.py       each part's contribution to the signal of a sum
    description.py      what a model was made from, as plain data
    advice.py           warnings that belong to the user's own call of a part
    waves.py            waves that never fade, and parts that share one
    fields.py           replacing a model's arrays by name
    terms.py            a linear model's arrays, in the layout that the estimators use
    step_rules.py       those arrays for a stream's single step, without building the model again
    time_axis.py        the length of a conditional along time, and cutting it
    batch_axes.py       writing out batch axes, and indexing them
    picking.py          picking some series out of a batch
    unlike.py           one batch of models that differ in their states
    series.py           the shape and the gaps of y
    usable.py           the entries of y that a model cannot take
    lengths.py          checking that whatever varies in time covers the steps of a call
    missing_inputs.py   checking that inputs and error bars are missing only where y is
    simulation.py       drawing states and observations from a linear model
"""
