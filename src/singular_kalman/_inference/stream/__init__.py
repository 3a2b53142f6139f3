"""Filtering as data arrive, in constant memory.

A *block* is the data of one call: a single step for `update`, or several for `extend`. A stream's
*progress* sums up all blocks so far.

    stream.py           the public class, which leads each block through the files below
    admit.py            checking a block against the stream that is to take it
    linearising.py      making a block's model linear, if it is not
    approximating.py    making it Gaussian, if it has counts or heavy tails
    state.py            the progress: how a block advances it, and how estimates are read from it
    first_scale.py      the scales of a diffuse start, which must suit all later blocks
    earlier_states.py   the part of the progress that serves fixed-lag and fixed-point smoothing
    routines/           the fast paths for one update after another, all alike
    gate.py             rejecting observations that lie too far from their predictions
    picking.py          keeping some series of a batch
    forecasting.py      a forecast from the latest state

The labels of a block are dealt with before, in `_data/stream_meeting.py`.
"""
