"""From the bytes of a site file, however an editor saved them, to TOML tables and their lines."""

import codecs
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from service.errors import InputError

MAX_BYTES = 1 << 20
MAX_LINE_LENGTH = 2000

Place = tuple[str | int, ...]
"""Keys and list indices from the top of the file down, such as ``("pipe", 0, "length")``."""

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOUBLE, _SINGLE = "\u201c\u201d\u201e\u00ab\u00bb", "\u2018\u2019\u201a"
_PIECE = re.compile(
    rf"""(?P<plain>"(?:\\.|[^"\\])*"(?=\s*(?:[]=,.}}#]|$))|'[^']*'|\#.*)"""
    rf"""|["{_DOUBLE}](?P<double>[^"{_DOUBLE}]*)["{_DOUBLE}]"""
    rf"""|['{_SINGLE}](?P<single>[^'{_SINGLE}]*)['{_SINGLE}]"""
    r"|(?P<space>[^\S\t ]|[\u200b\ufeff\x1a])|(?P<minus>[\u2212\u2013])"
)
_SAME_IN_WESTERN_CODE_PAGES = re.compile(r"[\x00-\x7f\xa0°²³µ·\u2013\u2018\u2019\u201c-\u201e]*")
_MENDS = {
    "Invalid value": 'put text and quantities in quotes, as in length = "120 m"',
    "Expected newline": 'put text and quantities in quotes, as in length = "120 m"',
    "Cannot overwrite": "this key or table is given twice: keep one, or add a missing [[header]]",
    "Cannot declare": "this table is given twice: merge the two, or write [[name]] for a list",
    "Unescaped": "put text that has a backslash in single quotes",
    "Invalid hex": "put text that has a backslash in single quotes",
    "Illegal character": "close the quotes",
    "Unclosed array": "separate the items with commas and close the list, as in [0, 16]",
}
_MENDS_OF_VALUES = {
    r"(?i:true|false|yes|no|on|off)": "write true or false, in small letters",
    r"-?[0-9]+,[0-9]+": "write the number with a decimal point",
}
_SWITCHED_OFF = re.compile(
    r"\s*#\s*(\[(?:fluid|monitor|display|mqtt|http|storage|modbus_output|opcua_output)\]"
    r"|\[\[notify\]\])\s*(#.*)?"
)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables, and the text that they were read from."""
    text = _site_text(path)
    for number, line in enumerate(text.split("\n"), 1):
        # The parser's time grows with the square of a dotted key's length.
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: longer than {MAX_LINE_LENGTH} characters: break it up"
            )
    _refuse_orphans(path, text)
    try:
        try:
            return tomllib.loads(text), text
        except tomllib.TOMLDecodeError:
            text = "\n".join(_PIECE.sub(_straighten, line) for line in text.split("\n"))
            return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        if path.suffix.lower() != ".toml":
            raise InputError(
                f"{path}: not a site file: give the .toml file that `pipeleak init` wrote, "
                "before any recording"
            ) from None
        raise InputError(_syntax_message(path, text, str(error))) from None
    except RecursionError:
        raise InputError(f"{path}: lists are nested too deeply: remove the extra '['") from None


def decode(path: Path, data: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether Windows-1252 had to be assumed for it."""
    encoding = next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8"
    )
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, legacy = data.decode(encoding), False
    except UnicodeDecodeError:
        text, legacy = data.decode("cp1252", errors="replace"), True
    if "\0" in text or text.startswith(("{\\rtf", "%PDF")):
        raise InputError(f"{path}: not a text file: save or export it as plain UTF-8 text")
    return re.sub(r"\r\r?\n|\r", "\n", text).lstrip("\ufeff"), legacy


def line_of(text: str, place: Place) -> int | None:
    """The line of a key, or else of the nearest table around it that has a line of its own."""
    lines: dict[Place, int] = {}
    entries: Counter[Place] = Counter()
    table: Place = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)([\w. \t-]+)\]", line):
            table = tuple(part.strip() for part in header[2].split("."))
            if entries[table[:1]] and len(table) > 1:
                table = (table[0], entries[table[:1]] - 1, *table[1:])
            lines.setdefault(table, number)
            if header[1] == "[[":
                entries[table] += 1
                table = (*table, entries[table] - 1)
                lines[table] = number
        elif key := re.match(r"""\s*["']?([\w-]+)["']?\s*[=.]""", line):
            lines.setdefault((*table, key[1]), number)
    return next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), None)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        mend = "check the path, or write one with `pipeleak init`"
        if isinstance(error, FileNotFoundError) and Path(f"{path}.toml").is_file():
            mend = f"did you mean {path}.toml?"
        raise InputError(f"{path}: cannot read the site file ({error.strerror}): {mend}") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: larger than the {MAX_BYTES >> 20} MiB that a site file may have: "
            "check that this is the site file and not a recording"
        )
    return data


def _site_text(path: Path) -> str:
    text, legacy = decode(path, _read(path))
    if legacy:
        # Nothing says which code page this is, so only comments and unit signs may depend on it.
        for number, line in enumerate(text.split("\n"), 1):
            code = _PIECE.sub(lambda piece: "" if piece[0][0] == "#" else piece[0], line)
            if not _SAME_IN_WESTERN_CODE_PAGES.fullmatch(code):
                raise InputError(
                    f"{path}, line {number}: letters in a code page that the file does not name: "
                    "save it with the encoding UTF-8"
                )
    return text


def _refuse_orphans(path: Path, text: str) -> None:
    """A key under a header that is still a comment would join the table above it."""
    header = None
    for number, line in enumerate(text.split("\n"), 1):
        if found := _SWITCHED_OFF.fullmatch(line):
            header = f"{found[1]} on line {number}"
        elif line.lstrip().startswith("["):
            header = None
        elif header and re.match(r"\s*\w+\s*=", line):
            raise InputError(
                f"{path}, line {number}: this key stands under {header}, which is a comment: "
                "remove the # there too, or move the key to its own table"
            )


def _straighten(piece: re.Match[str]) -> str:
    """Undo what word processors and web pages do to quotes, spaces and minus signs."""
    match piece.lastgroup:
        case "double":
            return f'"{piece["double"]}"'
        case "single":
            return f"'{piece['single']}'"
        case "space":
            return " "
        case "minus":
            return "-"
    return piece[0]


def _syntax_message(path: Path, text: str, error: str) -> str:
    """The line itself is not quoted: it may hold a password."""
    reason, _, position = error.rpartition(" (at ")
    if not position.startswith("line"):
        position = f"line {text.rstrip().count(chr(10)) + 1}"
    line = text.split("\n")[int(position.split()[1].rstrip(",)")) - 1]
    value = line.partition("=")[2].partition("#")[0].strip()
    mends = [
        *(mend for shape, mend in _MENDS_OF_VALUES.items() if re.fullmatch(shape, value)),
        *(mend for start, mend in _MENDS.items() if reason.startswith(start)),
        'write each line as key = "value", [table] or # comment',
    ]
    return f"{path}, {position.rstrip(')')}: not valid TOML ({reason}): {mends[0]}"
