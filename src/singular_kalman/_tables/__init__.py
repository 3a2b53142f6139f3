"""pandas and Polars tables: their numbers, their labels, and the times that those stand for.

Nothing here knows of models. The package `_data` brings tables and models together.

    labels.py           recognising a table, and naming its cells
    nested.py           Polars' columns of vectors and structs
    arrow.py            Arrow's own arrays, tables and scalars
    cells.py            reading numbers, lists and tables as NumPy arrays
    instants.py         converting the dates and durations of any library
    dates.py            the times that the labels of a pandas index stand for
    date_formats.py     the formats in which text might be a date
    spelt_dates.py      times that are numbers, and yet spell dates
    weeks.py            daily data that leave out some days of each week
    local_time.py       dates in a time zone, across a change of the clocks
    index_checks.py     checking an index of observations, and comparing two indexes
    lookup.py           finding the labels of one index in another
    continue_index.py   the labels that follow an index, for a forecast
    seasons.py          the usual period of the season, for an index of dates
    stacked.py          the index of a table that holds many series, one below another
    pandas_compat.py    operations on indexes that work alike in pandas 2 and 3
    html.py             the small tables that a notebook shows
"""
