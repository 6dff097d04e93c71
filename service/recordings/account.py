"""The account of what was skipped and what was assumed while a file was read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from service.formatting import first_few

Lines = NDArray[np.int64]
"""Where rows stand in their file, counted from 1."""


class Unreadable(Exception):
    """The message names the place in the file and the mend; the file's name is added later."""


@dataclass(frozen=True)
class Skipped:
    """So many things of one kind were not used. ``first`` is the place of the first of them."""

    what: str
    count: int
    first: str

    def __str__(self) -> str:
        return f"{self.what}: {self.count} ({'first ' * (self.count > 1)}{self.first})"


class Account:
    """``row_word`` is what the file's own program calls a row."""

    def __init__(self) -> None:
        self.row_word = "row"
        self.notes: list[str] = []
        self.skipped: dict[str, Skipped] = {}

    def for_another_pass(self) -> "Account":
        """An empty account of the same file."""
        account = Account()
        account.row_word = self.row_word
        return account

    def place(self, line: float) -> str:
        """A row, as the user would look for it."""
        return f"{self.row_word} {int(line)}"

    def note(self, sentence: str) -> None:
        """Say once what was assumed or converted."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def skip(self, what: str, lines: Lines | list[int], example: str | None = None) -> None:
        """Count one thing for each of the lines."""
        if not len(lines):
            return
        first = f"at {self.place(lines[0])}" + (f": {quoted(example)}" if example else "")
        before = self.skipped.get(what, Skipped(what, 0, first))
        self.skipped[what] = Skipped(what, before.count + len(lines), before.first)


def quoted(text: str) -> str:
    """Text from a file, made short and safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 48 else text[:45] + "...")


def listed(texts: list[str]) -> str:
    """The first few of some names from a file."""
    return first_few([quoted(text) for text in texts])


def account_lines(skipped: Iterable[Skipped], notes: Iterable[str]) -> list[str]:
    """The account of a file, to be printed under its name."""
    return [*(f"  Skipped {each}" for each in skipped), *(f"  Note: {note}" for note in notes)]
