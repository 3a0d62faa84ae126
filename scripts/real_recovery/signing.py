"""A key that lives for one run, and the whole-file signature that recovery verifies."""

import io
import shutil
import struct
import subprocess
import zipfile
from pathlib import Path

from . import Failure

KEY_BITS = 2048
END_RECORD = b"PK\x05\x06"
END_RECORD_SIZE = 22
MAX_COMMENT = 0xFFFF
FOOTER_SIZE = 6


def _openssl(*arguments: str | Path) -> bytes:
    return subprocess.run(["openssl", *arguments], check=True, capture_output=True).stdout


class Key:
    def __init__(self, folder: Path) -> None:
        self.private, self.certificate = folder / "key.pem", folder / "certificate.pem"
        request = f"req -x509 -newkey rsa:{KEY_BITS} -sha256 -nodes -subj /CN=emulator".split()
        _openssl(*request, "-keyout", self.private, "-out", self.certificate)

    def as_otacerts(self) -> bytes:
        """What recoveries trust from Android 10."""
        out = io.BytesIO()
        with zipfile.ZipFile(out, "w") as archive:
            archive.writestr("emulator.x509.pem", self.certificate.read_bytes())
        return out.getvalue()

    def as_res_keys(self) -> bytes:
        """What earlier ones trust: the modulus with its Montgomery constants. v4 means SHA-256 and exponent 65537."""
        modulus = int(_openssl("x509", "-noout", "-modulus", "-in", self.certificate).partition(b"=")[2], 16)
        count, word = KEY_BITS // 32, 1 << 32

        def words(number: int) -> str:
            return "{" + ",".join(str((number >> 32 * index) % word) for index in range(count)) + "}"

        inverse, square = -pow(modulus, -1, word) % word, pow(2, 2 * KEY_BITS, modulus)
        return f"v4 {{{count},{inverse:#x},{words(modulus)},{words(square)}}}".encode()

    def sign(self, package: Path, copy: Path) -> None:
        """The signature replaces the zip's comment, and covers all but that and its length."""
        shutil.copyfile(package, copy)
        with copy.open("r+b") as file:
            file.truncate(_end_record(copy) + END_RECORD_SIZE - 2)
            request = "cms -sign -binary -noattr -md sha256 -outform DER".split()
            block = _openssl(*request, "-signer", self.certificate, "-inkey", self.private, "-in", copy)
            length = len(block) + FOOTER_SIZE
            file.seek(0, io.SEEK_END)
            file.write(struct.pack("<H", length) + block + struct.pack("<3H", length, 0xFFFF, length))


def _end_record(package: Path) -> int:
    """A comment may hold the record's marker, so the record is the one that accounts for the rest of the file."""
    start = max(0, package.stat().st_size - END_RECORD_SIZE - MAX_COMMENT)
    with package.open("rb") as file:
        file.seek(start)
        tail = file.read()
    for at in range(len(tail) - END_RECORD_SIZE + 1):
        comment = at + END_RECORD_SIZE
        if tail.startswith(END_RECORD, at) and struct.unpack_from("<H", tail, comment - 2)[0] == len(tail) - comment:
            return start + at
    raise Failure("The package cannot be signed: other bytes follow the end of its zip.")
