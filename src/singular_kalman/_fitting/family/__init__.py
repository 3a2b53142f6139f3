"""Families: models with unknown parameters.

| file | its job |
| --- | --- |
| `free.py` | `free`, which marks an unknown, and finding it in an argument. |
| `slots.py` | An argument that holds unknowns, and what its part knows about it. |
| `regions.py` | The values that an argument may take. |
| `tree.py` | A family from inside: list its parameters, and build its members. |
| `family.py` | `Family`, with the methods that users call. |
| `labels.py` | Match parameters that come with labels to their names. |
| `box.py` | The box in which the search moves, and its steps along each coordinate. |
| `coordinates.py` | Map that box to valid parameters. |
| `differences.py` | Take an integrated part's differences out of the state, and apply them to y. |
| `pick.py` | Cut a family that holds data for each series down to some of the series. |

A part that is given a `free()` returns a `Family`, with a *slot* for each such argument. Each
unknown number is an *entry*, and the distinct entries are the family's p *parameters*. Its *index*
maps each entry to its place in a parameter vector. A *member* is the model for one such vector.

During a fit, the search proposes points in a box. `coordinates.py` turns them into parameters.
`tree.py` has each slot fill those in, and calls the parts again, which gives a batch of members for
the filter. Where each series has its own parameters, `pick.py` first selects the series.
"""
