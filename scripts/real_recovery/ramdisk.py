"""A ramdisk in memory, so that none of its paths or links is ever followed on this machine."""

import os
import posixpath
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from . import Failure

# Large custom recoveries unpack to about 150 MiB. The guest has to hold it twice while it boots.
MAX_BYTES = 512 << 20
MAX_ENTRIES = 100_000
MAX_LINKS = 40
CPIO_MAGICS = (b"070701", b"070702")
CPIO_HEADER = 110
CPIO_END = "TRAILER!!!"
CYGWIN_LINK = b"!<symlink>"


@dataclass
class Entry:
    mode: int
    data: bytes = b""


class Ramdisk:
    """Files, folders and links by absolute path. As in Android's own archives, root owns them all."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}

    def resolve(self, path: str) -> str:
        """Follows links as the guest would."""
        done, parts, links = "/", path.split("/"), 0
        while parts:
            place = posixpath.normpath(posixpath.join(done, parts.pop(0)))
            entry = self.entries.get(place)
            if entry is None or not stat.S_ISLNK(entry.mode):
                done = place
                continue
            if (links := links + 1) > MAX_LINKS:
                raise Failure(f"The ramdisk's links to {path} form a loop.")
            parts[:0] = os.fsdecode(entry.data).split("/")
            done = "/" if entry.data.startswith(b"/") else done
        return done

    def has(self, path: str) -> bool:
        return self.resolve(path) in self.entries

    def read(self, path: str) -> bytes:
        """Gives nothing for a missing file."""
        entry = self.entries.get(self.resolve(path))
        return entry.data if entry else b""

    def make_folder(self, path: str) -> None:
        if (path := self.resolve(path)) != "/" and path not in self.entries:
            self.make_folder(posixpath.dirname(path))
            self.entries[path] = Entry(stat.S_IFDIR | 0o755)

    def write(self, path: str, data: bytes, permissions: int = 0o644) -> None:
        path = self.resolve(path)
        self.make_folder(posixpath.dirname(path))
        self.entries[path] = Entry(stat.S_IFREG | permissions, data)

    def mend(self) -> None:
        """Undoes what git, a umask and Windows do to a ramdisk. Init refuses a file that others may write."""
        self.entries = {path: _mended(entry) for path, entry in self.entries.items()}

    def _add(self, name: str, entry: Entry) -> None:
        path = posixpath.normpath("/" + name.lstrip("/"))
        # Init makes the device nodes.
        if path != "/" and stat.S_IFMT(entry.mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
            self.entries[path] = entry
        if len(self.entries) > MAX_ENTRIES:
            raise Failure(f"The ramdisk has more than {MAX_ENTRIES} files.")

    @classmethod
    def from_folder(cls, root: Path) -> "Ramdisk":
        ramdisk, size = cls(), 0
        for folder, folders, files in os.walk(root, onerror=_throw):
            folders[:] = [name for name in folders if name != ".git"]
            for path in (Path(folder, name) for name in folders + files):
                found = path.lstat()
                if (size := size + found.st_size) > MAX_BYTES:
                    raise Failure(f"{root} holds more than {MAX_BYTES >> 20} MiB, too much for a ramdisk.")
                ramdisk._add(str(path.relative_to(root)), _unpacked_entry(path, found.st_mode))
        return ramdisk

    @classmethod
    def from_cpio(cls, data: bytes) -> "Ramdisk":
        """Like the kernel, takes archives that follow one another, the later over the earlier."""
        ramdisk, at, name = cls(), 0, ""
        hard_links: dict[int, Entry] = {}
        while data.startswith(CPIO_MAGICS, at):
            try:
                fields = [int(data[start : start + 8], 16) for start in range(at + 6, at + CPIO_HEADER, 8)]
            except ValueError:
                break
            inode, mode, _, _, links, _, size, *_, name_size, _ = fields
            start = _aligned(at + CPIO_HEADER + name_size)
            if min(fields) < 0 or start + size > len(data):
                break
            name = os.fsdecode(data[at + CPIO_HEADER : start].partition(b"\0")[0])
            entry, at = Entry(mode, data[start : start + size]), _aligned(start + size)
            if name == CPIO_END:
                hard_links.clear()
                at = len(data) - len(data[at:].lstrip(b"\0"))
                continue
            if stat.S_ISREG(mode) and links > 1:
                # Only one of a file's names carries its contents.
                first = hard_links.setdefault(inode, entry)
                first.data, entry = first.data or entry.data, first
            ramdisk._add(name, entry)
        if name != CPIO_END or data.startswith(CPIO_MAGICS, at):
            raise Failure(f"The ramdisk's cpio archive is damaged or cut short at byte {at}.")
        if sum(len(entry.data) for entry in ramdisk.entries.values()) > MAX_BYTES:
            raise Failure(f"The ramdisk holds more than {MAX_BYTES >> 20} MiB.")
        return ramdisk

    def write_cpio(self, out: BinaryIO) -> None:
        for path in list(self.entries):
            self.make_folder(posixpath.dirname(path))
        members = [(path[1:], self.entries[path]) for path in sorted(self.entries)]
        for inode, (name, entry) in enumerate([*members, (CPIO_END, Entry(0))]):
            encoded = os.fsencode(name) + b"\0"
            fields = (inode, entry.mode, 0, 0, 1, 0, len(entry.data), 0, 0, 0, 0, len(encoded), 0)
            for piece in (CPIO_MAGICS[0] + b"%08x" * 13 % fields + encoded, entry.data):
                out.write(piece + bytes(-len(piece) % 4))


def _aligned(offset: int) -> int:
    return offset + -offset % 4


def _throw(error: OSError) -> None:
    raise error


def _unpacked_entry(path: Path, mode: int) -> Entry:
    if stat.S_ISLNK(mode):
        return Entry(mode, os.fsencode(os.readlink(path)))
    return Entry(mode, path.read_bytes() if stat.S_ISREG(mode) else b"")


def _mended(entry: Entry) -> Entry:
    if not stat.S_ISREG(entry.mode):
        return entry
    if entry.data.startswith(CYGWIN_LINK):
        target = entry.data.removeprefix(CYGWIN_LINK)
        text = target.decode("utf-16" if target.startswith(b"\xff\xfe") else "utf-8", "replace")
        return Entry(stat.S_IFLNK | 0o777, text.rstrip("\0").encode())
    is_program = entry.mode & stat.S_IXUSR or entry.data.startswith((b"\x7fELF", b"#!"))
    return Entry(stat.S_IFREG | (0o755 if is_program else 0o644), entry.data)
