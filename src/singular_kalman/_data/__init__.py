"""How a model and labelled data meet.

`meeting.py` is the way in for a whole series, and `stream_meeting.py` for a stream's block. Both
take the same three steps:

1. Put the columns of y in the model's order (`columns.py`). The model of a separate fit is cut down
   to the series that y has (`subsets.py`), and forgives a bad entry (`separate.py`).
2. Build the model again for the steps at hand, if its parts hold data along time (`rebuild.py`).
3. Bring model and y to one framework and dtype, and check their shapes (`fit_together`).

What comes out is arrays, and labels that serve only messages and results. A stream's routine
updates skip the second step, and only read their time and inputs (`single_steps.py`).
"""
