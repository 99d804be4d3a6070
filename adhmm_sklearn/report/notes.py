"""Which notes need action, and which only inform."""

from collections.abc import Iterable

from adhmm_sklearn.messages.text import Message

# These tell of what the user asked for, or of what changes no answer. Any other may be a fault.
_INFORMING = {
    *("aligned", "export", "filtered", "header_zone", "repeated_flag"),  # of reading
    *("few_subjects", "folded", "font", "formulas", "no_pictures"),  # of what is written
}


def sort_notes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """Give the notes that need action, and the others. A note is judged by its kind alone."""
    action: list[str] = []
    others: list[str] = []
    for note in notes:
        (others if isinstance(note, Message) and note.kind in _INFORMING else action).append(note)
    return action, others
