"""How a recorder names its channels, and what it says of their state, under either protocol."""

import re
from dataclasses import dataclass

from drivers.source import Quality

PORT = 34434
"""That of the command protocol."""
CHANNELS_PER_SLOT = 50
SUB_UNITS, SLOTS_PER_SUB_UNIT = 6, 6
_COMPUTED = {"A": 200, "C": 500}
"""The math and communication channels of the large-memory models, such as the GM10-2."""

GOOD, SKIPPED = 0, 1
STATUS_BITS = 0x1F
STATUSES = {
    GOOD: (Quality.GOOD, "good"),
    SKIPPED: (Quality.MISSING, "skipped, or has no module"),
    2: (Quality.OUT_OF_RANGE, "over its range"),
    3: (Quality.OUT_OF_RANGE, "under its range"),
    4: (Quality.OPEN_LOOP, "burnt out (upscale)"),
    5: (Quality.OPEN_LOOP, "burnt out (downscale)"),
    6: (Quality.MISSING, "failing in its A/D converter"),
    7: (Quality.MISSING, "invalid"),
    16: (Quality.MISSING, "failing in its computation"),
    17: (Quality.MISSING, "failing in its communication"),
}


def meaning(code: int) -> tuple[Quality, str]:
    """A status code's quality, and the words that complete "the channel is"."""
    return STATUSES.get(code) or (Quality.MISSING, f"in the unknown state {code}")


@dataclass(frozen=True, order=True)
class Channel:
    """``bank`` is the digit of a unit, A for math or C for communication.

    In a unit, ``number`` is 100 times the slot, plus the channel of that slot.
    """

    bank: str
    number: int

    def __str__(self) -> str:
        return f"{self.bank}{self.number:03}"

    @classmethod
    def of_main_unit(cls, index: int, per_slot: int) -> "Channel":
        """The one at a place counted from zero, when ``per_slot`` channels fill each slot."""
        slot, place = divmod(index, per_slot)
        return cls("0", 100 * slot + place + 1)

    @classmethod
    def named(cls, text: str) -> "Channel":
        """The channel that is written 0102, 1001, A001 or C001. Raises ``ValueError``."""
        name = text.upper()
        if not re.fullmatch("[AC][0-9]{3}|[0-9]{1,4}", name):
            raise ValueError(
                f'{text[:40]!r} is not a channel: write it as the recorder does, such as "0102" '
                '(slot 1, channel 2), "1001" (sub unit 1), "A001" (math) or "C001" (communication)'
            )
        name = name.zfill(4)
        bank, number = name[0], int(name[1:])
        slot, place = (0, number) if bank in _COMPUTED else divmod(number, 100)
        count = _COMPUTED.get(bank, CHANNELS_PER_SLOT)
        if not 1 <= place <= count:
            raise ValueError(f"there is no channel {name}: these channels count from 1 to {count}")
        if bank not in "0AC" and (int(bank) > SUB_UNITS or slot >= SLOTS_PER_SUB_UNIT):
            raise ValueError(
                f"there is no channel {name}: sub units count from 1 to {SUB_UNITS}, and their "
                f"slots from 0 to {SLOTS_PER_SUB_UNIT - 1}"
            )
        return cls(bank, number)
