"""Parameters that come with labels, as those in a pandas Series do."""

from __future__ import annotations

from ..._data.columns import listed
from ..._model.advice import advise
from ..._model.description import Names
from ..._tables.labels import order_of


def mislabelling(given: Names | None, wanted: Names | None, what: str) -> str | None:
    """Say how the labels of an argument fail to be `what` is `wanted`, or return None."""
    if given is None or wanted is None or given == wanted or order_of(given, wanted) is not None:
        return None
    unknown = tuple(label for label in given if label not in wanted)
    missing = tuple(label for label in wanted if label not in given)
    faults = []
    if unknown:
        faults.append(f"has the unknown {listed(unknown)}")
    if missing:
        faults.append(f"lacks {listed(missing)}")
    fault = " and ".join(faults) or "has one twice"
    return f"its labels [{listed(given)}] are not {what}: it {fault}"


def by_position(name: str, fault: str) -> str:
    """Return the warning for an argument whose labels have this `fault`."""
    return (
        f"{name} goes by position, because {fault}. Correct the labels, or pass {name}.to_numpy()."
    )


def order_by_label(name: str, given: Names | None, wanted: Names | None) -> list[int] | None:
    """Return the order in which to take the entries of an argument, or None to leave them.

    Wrong labels get a warning, or an error if there are too many or too few. Unlike `align`,
    this names each label at fault, and keeps quiet when a fit repeats the call.
    """
    if given is None or wanted is None:
        return None
    fault = mislabelling(given, wanted, "the parameters' names")
    if fault is None:
        return order_of(given, wanted)
    if len(given) != len(wanted):
        raise ValueError(
            f"{name} must have an entry for each parameter, but {fault}. Correct them."
        )
    advise([by_position(name, fault)])
    return None
