"""Saying at which step a user's function went wrong, and how."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_NOTE = "This was raised in the "
_WHERE = " at step ?"


def unusable(before: str, after: str) -> ValueError:
    """Return an error whose message has a place for the step, which `AtStep` fills."""
    return ValueError(before + _WHERE + after)


def is_unusable(error: BaseException) -> bool:
    return type(error) is ValueError and not is_the_users(error) and _WHERE in str(error)


def note_origin(error: Exception, name: str, x: Any, u: Any = None) -> None:
    """The user's own exception stays as it is, and gains a note."""
    if not is_the_users(error):
        inputs = "no inputs=" if u is None else f"u of shape {tuple(u.shape)}"
        error.add_note(f"{_NOTE}{name}{_WHERE}, given x of shape {tuple(x.shape)} and {inputs}.")


def is_the_users(error: BaseException) -> bool:
    """Tell whether an exception came from within a function or a Jacobian."""
    return any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ()))


def attempt(work: Callable[..., T], *args: Any) -> T | Exception:
    """Return a trial's value, or the exception that its arguments cause.

    One that does not come again is not theirs, and is raised.
    """
    try:
        return work(*args)
    except Exception as error:
        try:
            work(*args)
        except Exception as again:
            if type(again) is type(error):
                return error
        raise


NO_MODEL = (ValueError, ArithmeticError)
"""What is raised for parameters or states that are out of range. NumPy's `LinAlgError` is one."""


def unless_out_of_range(work: Callable[..., T], *args: Any) -> T | None:
    """Return None where a search has strayed into NaN, an overflow or a conflict."""
    try:
        return work(*args)
    except NO_MODEL as error:
        if is_the_users(error):
            raise
        return None


def name_step(error: BaseException, step: int | None) -> None:
    """Fill in the step, or with None leave it out."""
    where = "" if step is None else f" at step {step}"
    if is_the_users(error):
        error.__notes__[:] = [note.replace(_WHERE, where) for note in error.__notes__]
    elif is_unusable(error):
        error.args = (str(error).replace(_WHERE, where),)


class AtStep:
    """Within this, functions are called on the state of one step."""

    def __init__(self, step: int | None) -> None:
        self.step = step

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None:
            name_step(error, self.step)
