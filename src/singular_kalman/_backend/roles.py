"""The roles of public calls, which tell a framework what to do around each call."""

from __future__ import annotations

import enum


class Role(enum.Enum):
    """What a public call does with the distributions and models that it is given."""

    BUILDS = enum.auto()
    """It makes other distributions or models out of them."""

    USES = enum.auto()
    """It computes with them, as an estimator does."""

    READS = enum.auto()
    """It shows what they hold, as a property does."""

    CALLS = enum.auto()
    """It calls a function of the user's, which expects arrays of the user's own framework."""
