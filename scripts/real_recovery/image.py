"""Finds the ramdisk in what the user names: a folder, a cpio archive or a boot image, compressed or not."""

import struct
import subprocess
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from . import Failure
from .ramdisk import CPIO_MAGICS, MAX_BYTES, Ramdisk

BOOT_MAGIC = b"ANDROID!"
BOOT_HEADER = 1632
PAGE_SIZES = [1 << power for power in range(11, 18)]
GZIP_MAGIC = b"\x1f\x8b"
LZ4_MAGICS = (b"\x02\x21\x4c\x18", b"\x04\x22\x4d\x18")
MEDIATEK_MAGIC = b"\x88\x16\x88\x58"
MEDIATEK_HEADER = 512
OTHER_FORMATS = {
    b"\xfd7zXZ": "xz",
    b"\x5d\0\0": "lzma",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"BZh": "bzip2",
    b"\x89LZO": "lzo",
    b"070707": "the old cpio format",
}
# Some recoveries of old have their programs in /sbin, and nothing in /system.
RECOVERY_PROGRAMS = ("/system/bin/recovery", "/sbin/recovery")
ELF_MACHINE = slice(18, 20)
ARM_MACHINES = (b"\x28\0", b"\xb7\0")


@dataclass
class Recovery:
    ramdisk: Ramdisk
    asks_for_permissive: bool = False

    @property
    def is_twrp(self) -> bool:
        return self.ramdisk.has("/twres")


def load(path: Path) -> Recovery:
    recovery = Recovery(Ramdisk.from_folder(path)) if path.is_dir() else _from_file(path)
    recovery.ramdisk.mend()
    init = recovery.ramdisk.read("/init")
    if not init:
        raise Failure(f"{path} is not a recovery's ramdisk: it has no /init.")
    if not any(map(recovery.ramdisk.has, RECOVERY_PROGRAMS)):
        raise Failure(f"{path} is not a recovery's ramdisk: it has neither {' nor '.join(RECOVERY_PROGRAMS)}.")
    if init.startswith(b"\x7fELF") and init[ELF_MACHINE] not in ARM_MACHINES:
        raise Failure(f"The /init in {path} is not for ARM. Only arm64 and armv7 recoveries can boot.")
    return recovery


def _from_file(path: Path) -> Recovery:
    with path.open("rb") as file:
        data, command_line = _expanded(_within_limit(file.read(MAX_BYTES + 1))), b""
    if data.startswith(BOOT_MAGIC):
        data, command_line = _from_boot_image(data)
    if data.startswith(MEDIATEK_MAGIC):
        data = data[MEDIATEK_HEADER:]
    if (data := _expanded(data)).startswith(CPIO_MAGICS):
        return Recovery(Ramdisk.from_cpio(data), b"androidboot.selinux=permissive" in command_line)
    for magic, name in OTHER_FORMATS.items():
        if data.startswith(magic):
            raise Failure(f"The ramdisk in {path} is packed with {name}. Unpack it, and name the folder.")
    raise Failure(f"{path} holds no ramdisk. Name a folder, a cpio archive or a recovery.img, plain, gzip or lz4.")


def _from_boot_image(image: bytes) -> tuple[bytes, bytes]:
    """Gives the ramdisk and the kernel's command line."""
    if len(image) < BOOT_HEADER:
        raise Failure("The image is cut short within its header.")
    kernel_size, _, size, _, _, _, _, page_size, version = struct.unpack_from("<9I", image, len(BOOT_MAGIC))
    # Before there were versions, Qualcomm kept the size of its device trees in that field.
    if 2 < version < PAGE_SIZES[0]:
        raise Failure(f"The image has header version {version}, and only 0 to 2 are read. Name its unpacked ramdisk.")
    if page_size not in PAGE_SIZES:
        raise Failure(f"The image's header is damaged: it gives a page size of {page_size}.")
    if size == 0:
        raise Failure("The image has no ramdisk. Is it boot.img, and not recovery.img?")
    start = page_size + kernel_size + -kernel_size % page_size
    if start + size > len(image):
        raise Failure(f"The image is cut short: it has {len(image)} bytes, and its ramdisk ends at {start + size}.")
    return image[start : start + size], image[64:576].rstrip(b"\0") + image[608:BOOT_HEADER]


def _within_limit(data: bytes) -> bytes:
    if len(data) > MAX_BYTES:
        raise Failure(f"The recovery is larger than {MAX_BYTES >> 20} MiB, packed or unpacked.")
    return data


def _expanded(data: bytes) -> bytes:
    if data.startswith(GZIP_MAGIC):
        return _gunzip(data)
    return _unlz4(data) if data.startswith(LZ4_MAGICS) else data


def _gunzip(data: bytes) -> bytes:
    """As in the kernel, further members count and other bytes after the end do not."""
    result = b""
    while data.startswith(GZIP_MAGIC):
        member = zlib.decompressobj(16 + zlib.MAX_WBITS)
        try:
            result = _within_limit(result + member.decompress(data, MAX_BYTES + 1 - len(result)))
        except zlib.error as error:
            raise Failure(f"The recovery's gzip data is damaged: {error}.") from None
        if not member.eof:
            raise Failure("The recovery's gzip data is cut short.")
        data = member.unused_data.lstrip(b"\0")
    return result


def _unlz4(data: bytes) -> bytes:
    """Padding makes lz4 fail after it has given everything, so the archive's end marker is the test of success."""
    with tempfile.TemporaryFile() as packed:
        packed.write(data)
        packed.seek(0)
        with subprocess.Popen(["lz4", "-dc"], stdin=packed, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as lz4:
            assert lz4.stdout
            result = _within_limit(lz4.stdout.read(MAX_BYTES + 1))
    if not result:
        raise Failure("The recovery's lz4 data is damaged or cut short.")
    return result
