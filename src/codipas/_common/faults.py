"""Records on an exception where it was raised, and whose fault it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from traceback import walk_tb


@dataclass
class Fault:
    """What is known of an exception.

    Attributes:
        culprit: Such as "attacker", "defender" or "game". An agent may play matches of its own,
            so this is the outermost match's word, which is given last.
        note: The note that names the culprit.
        is_from_outside: Whether a user's code was running, so that the traceback is worth showing.
        is_from_executor: Whether an executor raised it, and not a task that it was running.
        run: The index of the run whose agent raised it, in a batch of separate agents.
    """

    culprit: str | None = None
    note: str = ""
    is_from_outside: bool = False
    is_from_executor: bool = False
    run: int | None = None


def fault_of(error: BaseException) -> Fault:
    """The exception's record, which it carries with it."""
    fault: Fault = vars(error).setdefault("codipas_fault", Fault())
    return fault


def note_place(error: Exception, place: str) -> None:
    """Add a note that completes "Raised ..."."""
    error.add_note(f"Raised {place}.")
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    if not all(module.startswith("codipas.") for module in modules):
        fault_of(error).is_from_outside = True


def blame(error: Exception, culprit: str, when: str = "") -> None:
    """Name the culprit, in the exception's record and in a note."""
    note_place(error, f"by the {culprit} {when}".rstrip())
    fault = fault_of(error)
    fault.culprit, fault.note = culprit, error.__notes__[-1]


@contextmanager
def blaming(culprit: str, when: str = "") -> Iterator[None]:
    """Blame the culprit for any exception in the block."""
    try:
        yield
    except Exception as error:
        blame(error, culprit, when)
        raise
