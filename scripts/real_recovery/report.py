"""Reads recovery's log as it grows: what was on the screen, how far the boot has come, and the result."""

import re
from dataclasses import dataclass

from . import Failure

TIMESTAMP = re.compile(r"^\[ *\d+\.\d+\] ?")
STARTED = re.compile(r"(I:)?Starting (recovery|TWRP) .* on ")
MAX_STARTS = 2
COMMAND_TAKEN = re.compile(r"Supported API|Running Recovery Commands|Installation aborted")
INSTALLING = re.compile(r"Finding update package|Verifying update package|Installing zip file")
# Recovery shows only errors of what it logs with a level.
LOG_ONLY = re.compile(r"[VDIW]:(?! )")
# The first line of last_install, which is logged whole and ends with an empty line.
RECORD = re.compile(r"I:/\S*/package\.zip")
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: bytes) -> str:
    return CONTROL.sub("", text.decode(errors="replace"))


@dataclass
class Report:
    """One boot's events from tests/emulator/guest/reporter."""

    starts: int = 0
    is_shown: bool = False
    is_installing: bool = False
    succeeded: bool | None = None
    is_over: bool = False
    is_in_record: bool = False

    def take(self, event: str) -> None:
        kind, _, text = event.partition(" ")
        if kind == "log":
            self._take_line(TIMESTAMP.sub("", text))
        elif kind == "result":
            self.succeeded = text == "1"
        elif kind == "off":
            self.is_over = True

    def _take_line(self, line: str) -> None:
        self.starts += bool(STARTED.match(line))
        if self.starts > MAX_STARTS:
            raise Failure("The recovery program keeps ending without a result.")
        self.is_installing = self.is_installing or bool(INSTALLING.match(line))
        self.is_in_record = bool(line) and (self.is_in_record or bool(RECORD.fullmatch(line)))
        self.is_shown = self.is_shown or self.is_installing or bool(COMMAND_TAKEN.match(line))
        if self.is_shown and not (self.is_in_record or LOG_ONLY.match(line)):
            print(line, flush=True)
