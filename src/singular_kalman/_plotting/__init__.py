"""What the functions of `plot.py` draw with.

    times.py         the horizontal coordinates of a result's steps
    marks.py         axes, and the lines and bands that all plots draw on them
    diagnostics.py   the three panels of the diagnostics

matplotlib is imported only when something is drawn.
"""
