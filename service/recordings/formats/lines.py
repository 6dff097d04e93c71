"""The lines of a text file in any encoding, as pieces of UTF-8."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Collection, Generator
from pathlib import Path

from service.recordings.account import Account, Unreadable
from service.site.text import BYTE_ORDER_MARKS

FIRST_PIECE_BYTES, PIECE_BYTES = 1 << 16, 1 << 20
LONGEST_LINE_BYTES = 1 << 20

_MARKS = BYTE_ORDER_MARKS | {codecs.BOM_UTF8: "utf-8-sig"}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("gb18030", "cp932", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
)
_TELLTALES = ("m³", "°c", "°f", "℃", "время", "дата", "时间", "時間", "時刻", "日時", "시간")


def find_encoding(path: Path, expected: Collection[str]) -> str:
    """The marked encoding, or the one in which most of the expected names appear."""
    with path.open("rb") as file:
        start = file.read(FIRST_PIECE_BYTES)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:512:2].count(0), start[1:512:2].count(0)
    if max(even, odd) > len(start[:512]) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(start[:512]) - len(start[:512].translate(None, bytes(range(9))))
    if controls > len(start[:512]) / 50 or start.startswith((b"%PDF", b"{\\rtf", b"\x1f\x8b")):
        raise Unreadable(
            "not a format that pipeleak reads: unpack it if it is an archive, or export it as CSV, "
            "Excel, Parquet, MATLAB, LabVIEW or Yokogawa text"
        )
    if start.isascii():
        return "utf-8"
    words = [unicodedata.normalize("NFC", word).casefold() for word in (*expected, *_TELLTALES)]

    def fit(encoding: str) -> tuple[int, bool]:
        text = unicodedata.normalize("NFC", start.decode(encoding, "replace")).casefold()
        return sum(word in text for word in words), "\ufffd" not in text[:-3]

    return "utf-8" if fit("utf-8")[1] else max(("utf-8", *_CODE_PAGES), key=fit)


def pieces(
    path: Path, encoding: str, is_cut: Callable[[bytes, bytes], bool] = lambda *_: False
) -> Generator[tuple[bytes, float]]:
    """Whole lines that end in a line feed, and the share of the file that has been read.

    A last line without an end is left out if ``is_cut`` says so of the lines before, and of it.
    """
    decoder, size = codecs.getincrementaldecoder(encoding)("replace"), path.stat().st_size
    rest, before, at_once = b"", b"", FIRST_PIECE_BYTES
    with path.open("rb") as file:
        while data := file.read(at_once):
            if not (encoding == "utf-8" and data.isascii() and not decoder.getstate()[0]):
                data = decoder.decode(data).replace("\ufeff", "").encode(errors="replace")
            data, at_once = rest + data, PIECE_BYTES
            # Carriage returns at the very end may have their line feed in the next piece.
            end = len(data.rstrip(b"\r"))
            cut = max(data.rfind(b"\n", 0, end), data.rfind(b"\r", 0, end)) + 1
            data, rest = data[:cut], data[cut:]
            if len(rest) > LONGEST_LINE_BYTES:
                raise Unreadable("a line is longer than 1 MiB: export it with one row a sample")
            if data:
                data = _with_line_feeds(data)
                before = (before + data[-FIRST_PIECE_BYTES:])[-FIRST_PIECE_BYTES:]
                yield data, file.tell() / max(size, file.tell())
    # A power cut leaves zeros at the end of a file, and DOS a Ctrl-Z.
    last = rest.rstrip(b"\r\0\x1a")
    if last and (b"\r" in rest or not is_cut(before, last)):
        yield _with_line_feeds(last + b"\n"), 1.0


def ends_within_a_cell(
    before: bytes, last: bytes, separator: str, line: int, account: Account
) -> bool:
    """Whether the last cell is only the start of those above it, as 118 is of 1180.5."""
    lines = re.sub("[0-9]", "0", (before + last).decode(errors="replace")).split("\n")
    *above, cells = (text.split(None if separator == " " else separator) for text in lines)
    if not cells:
        return False
    shapes = {row[len(cells) - 1] for row in above if len(row) >= len(cells)}
    is_cut = cells[-1] not in shapes and any(
        shape.startswith(cells[-1]) and "0" in shape for shape in shapes
    )
    if is_cut:
        account.skip("unfinished last rows", [line], last.decode(errors="replace"))
    return is_cut


def _with_line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    plain = data.replace(b"\r\n", b"\n")
    return plain.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in plain else plain
