"""What a reader assumes where the files are silent, it tells in a note that names the key."""

import re
from collections.abc import Collection, Iterable


def unanswered(notes: Iterable[str], supplied: Collection[str]) -> list[str]:
    """Return the notes that the user has not answered, by giving a dotted key that they name."""
    return [note for note in notes if set(re.findall(r"\w+\.\w+", note)).isdisjoint(supplied)]
