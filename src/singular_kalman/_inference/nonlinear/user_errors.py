"""Saying at which step a user's function went wrong, and how.

There are two kinds of failure. If the function raises, its own exception reaches the user, with a
note. If it returns something *unusable*, such as a wrong shape or NaN, the library raises a
ValueError. The code that calls a function does not know the step, so the note and the message
hold a placeholder, which `AtStep` or `name_step` fills in further up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

NO_MODEL = (ValueError, ArithmeticError)
"""What is raised for parameters or states that are out of range. NumPy's `LinAlgError` is one."""

_NOTE_PREFIX = "This was raised in the "
"""The start of the note that marks an exception as the user's own."""

_STEP_PLACEHOLDER = " at step ?"


def unusable(before: str, after: str) -> ValueError:
    """Return the error for an unusable value. The step will stand between the two texts."""
    return ValueError(before + _STEP_PLACEHOLDER + after)


def is_unusable(error: BaseException) -> bool:
    """Tell whether an error was made by `unusable`, and still lacks its step."""
    if type(error) is not ValueError or is_the_users(error):
        return False
    return _STEP_PLACEHOLDER in str(error)


def note_origin(error: Exception, name: str, x: Any, u: Any = None) -> None:
    """Add a note to a user's exception that says which function raised, and on what shapes."""
    if is_the_users(error):
        return
    inputs = "no inputs=" if u is None else f"u of shape {tuple(u.shape)}"
    error.add_note(
        f"{_NOTE_PREFIX}{name}{_STEP_PLACEHOLDER}, given x of shape {tuple(x.shape)} and {inputs}."
    )


def is_the_users(error: BaseException) -> bool:
    """Tell whether an exception came from within a user's function or Jacobian."""
    return any(note.startswith(_NOTE_PREFIX) for note in getattr(error, "__notes__", ()))


def attempt(work: Callable[..., T], *args: Any) -> T | Exception:
    """Return `work(*args)`, or the exception that these arguments cause.

    This is for trial points, which may lie outside a function's domain. A call that fails is
    repeated. If it does not fail in the same way again, the arguments were not the cause, and the
    first exception is raised.
    """
    try:
        return work(*args)
    except Exception as error:
        try:
            work(*args)
        except Exception as second_error:
            if type(second_error) is type(error):
                return error
        raise


def unless_out_of_range(work: Callable[..., T], *args: Any) -> T | None:
    """Return `work(*args)`, or None if a search has strayed into NaN, an overflow or a conflict.

    An exception from within a user's function is never swallowed.
    """
    try:
        return work(*args)
    except NO_MODEL as error:
        if is_the_users(error):
            raise
        return None


def name_step(error: BaseException, step: int | None) -> None:
    """Write the step into an error's message or note. With None, remove the placeholder."""
    where = "" if step is None else f" at step {step}"
    if is_the_users(error):
        error.__notes__[:] = [note.replace(_STEP_PLACEHOLDER, where) for note in error.__notes__]
    elif is_unusable(error):
        error.args = (str(error).replace(_STEP_PLACEHOLDER, where),)


class AtStep:
    """A context that names its step in any error from a user's function.

    The step is None where a function is given the states of many steps at once.
    """

    def __init__(self, step: int | None) -> None:
        self.step = step

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None:
            name_step(error, self.step)
