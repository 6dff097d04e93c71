"""The file in which ``pipeleak calibrate`` keeps what it learned of a line."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from estimators.monitor import Monitor
from service.errors import InputError
from service.files import write_whole
from service.site import Site

FORMAT = "pipeleak-calibration"
VERSION = 1
MAX_BYTES = 64 << 20


@dataclass(frozen=True)
class CalibrationFile:
    """``state`` is for ``Monitor(state=...)``; ``created_at`` tells one file from the next."""

    created_at: str
    state: Mapping[str, Any]


def calibration_path(site: Site) -> Path:
    """Where ``calibrate`` writes by default, and where ``run`` looks."""
    return site.path.with_name(f"{site.id}.calibration.json")


def write_calibration(
    path: Path, site: Site, state: Mapping[str, Any], recordings: Sequence[Path]
) -> None:
    """Replace the file in one step, so that a running daemon never reads half of it."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "site": site.id,
        "created_at": datetime.now(UTC).isoformat(),
        "recordings": [recording.name for recording in recordings],
        "state": state,
    }
    try:
        write_whole(path, f"{json.dumps(content, allow_nan=False)}\n".encode())
    except OSError as error:
        raise InputError(
            f"{path}: cannot write the calibration ({error.strerror}): choose another --output"
        ) from None


def read_calibration(path: Path, site: Site) -> CalibrationFile:
    """The file's calibration, once it is known to be whole and to fit the site."""
    content = _content(path)
    if content["version"] > VERSION:
        raise InputError(
            f"{path}: written by a newer pipeleak (format version {content['version']}): "
            "upgrade, or run `pipeleak calibrate` again"
        )
    try:
        found = CalibrationFile(str(content["created_at"]), dict(content["state"]))
        learned_s = Monitor(site.network, state=found.state).calibration().learned_s
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged ({error}): run `pipeleak calibrate` again") from None
    if not learned_s:
        raise InputError(
            f"{path}: made for other sensors or pipes than those of "
            f"{site.path}: run `pipeleak calibrate` again"
        )
    return found


def _content(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(MAX_BYTES))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the calibration ({error.strerror}): "
            "check the path, or write one with `pipeleak calibrate`"
        ) from None
    except (ValueError, RecursionError):
        content = None
    if (
        not isinstance(content, dict)
        or content.get("format") != FORMAT
        or not isinstance(content.get("version"), int)
    ):
        raise InputError(
            f"{path}: not a calibration file, or cut short: write one with `pipeleak calibrate`"
        )
    return content
