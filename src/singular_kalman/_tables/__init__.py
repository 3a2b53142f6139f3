"""pandas and Polars tables: their numbers, their labels, and the times that those stand for.

Nothing here knows of models. The package `_data` brings tables and models together.

    labels.py           recognising a table, and naming its cells
    cells.py            reading numbers, lists and tables as NumPy arrays
    instants.py         converting the dates and durations of any library
    dates.py            the times that the labels of a pandas index stand for
    index_checks.py     checking an index of observations, and comparing two indexes
    lookup.py           finding the labels of one index in another
    continue_index.py   the labels that follow an index, for a forecast
    pandas_compat.py    operations on indexes that work alike in pandas 2 and 3
    html.py             the small tables that a notebook shows
"""
