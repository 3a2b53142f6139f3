"""Saving and loading. `docs/file-format.md` defines the format, which all later releases open.

A file is a tree of JSON nodes beside some arrays. Each module here turns one kind of thing into
nodes with its `write_` functions, and back with its `read_` functions. Everything is read onto
NumPy, and `placing.py` then moves it to the user's framework.

The nodes hold what users mean, and no name of a private class or field. So the code behind them may
change freely, but a node may not: to change one, raise `VERSION`, and keep reading the old form.
"""
