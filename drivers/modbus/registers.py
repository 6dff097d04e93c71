"""Where a number is kept in a Modbus device, and how it is laid out."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

from drivers.smartdac.channels import STATUS_BITS, STATUSES, meaning
from drivers.source import Quality

RegisterTable = Literal["holding", "input"]
Format = Literal["int16", "uint16", "int32", "uint32", "float32"]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
"""The bytes as they arrive, A being the most significant."""

ADDRESSES = 65536
LOW_BYTE, HIGH_BYTE = 0, 8
"""As shifts."""

_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}
_ENDIANNESS = {"ABCD": (">", ">"), "BADC": ("<", ">"), "CDAB": ("<", "<"), "DCBA": (">", "<")}
"""Of the words, and of the number that their bytes then spell."""
LARGEST_FLOAT32 = 3.4028234e38


@dataclass(frozen=True)
class StatusWord:
    """A Yokogawa SMARTDAC+ channel's status: a 5-bit code beside flags and alarm bits."""

    address: int
    shift: int = HIGH_BYTE

    def decode(self, word: int) -> tuple[Quality, str]:
        """The channel's quality, and the words that complete "the channel is"."""
        return meaning(word >> self.shift & STATUS_BITS)

    def encode(self, quality: Quality) -> int:
        """A word that a device might send for this quality."""
        return next(code for code, known in STATUSES.items() if known[0] == quality) << self.shift


@dataclass(frozen=True)
class Register:
    """One number. ``address`` counts from zero, as on the wire."""

    table: RegisterTable
    address: int
    format: Format = "float32"
    byte_order: ByteOrder = "ABCD"
    status: StatusWord | None = None

    @property
    def width(self) -> int:
        """How many 16-bit words it takes."""
        return 1 if self.format.endswith("16") else 2

    def with_status_shift(self, shift: int) -> "Register":
        """The same register, in a device that keeps its status code in that byte."""
        return replace(self, status=self.status and replace(self.status, shift=shift))

    def decode(self, words: Sequence[int]) -> float:
        """The number in the words at ``address``; NaN for a float that is not finite."""
        as_words, as_number = _layouts(self.format, self.byte_order)
        number = float(as_number.unpack(as_words.pack(*words))[0])
        return number if math.isfinite(number) else math.nan

    def encode(self, number: float) -> list[int]:
        """The words that a device would hold. It saturates; an integer's NaN is its lowest."""
        if self.format == "float32":
            held = min(max(number, -LARGEST_FLOAT32), LARGEST_FLOAT32)
        else:
            count = 1 << 16 * self.width
            lowest = 0 if self.format.startswith("u") else -count // 2
            held = round(min(max(lowest, number), lowest + count - 1))
        as_words, as_number = _layouts(self.format, self.byte_order)
        return list(as_words.unpack(as_number.pack(held)))


@cache
def _layouts(form: Format, order: ByteOrder) -> tuple[struct.Struct, struct.Struct]:
    """The same bytes as words and as the number."""
    of_words, of_number = _ENDIANNESS[order]
    as_number = struct.Struct(of_number + _CODES[form])
    return struct.Struct(of_words + "H" * (as_number.size // 2)), as_number
