"""The guest's two disks: the user's partitions behind a GPT, and a filesystem that holds the package."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from . import Failure

SECTOR = 512
MIB = 1 << 20
TABLE_SECTORS = MIB // SECTOR
MAX_PARTITIONS = 128
F2FS_MAGIC = b"\x10\x20\xf5\xf2"
SUPERBLOCK_OFFSET = 1024
PACKAGE_NAME = "package.zip"
# The bootloader message: a command, a status, then recovery's arguments.
ARGUMENTS_OFFSET = 64
ARGUMENTS_SIZE = 768


@dataclass
class Partition:
    name: str
    image: Path
    number: int

    @property
    def sectors(self) -> int:
        return -(-self.image.stat().st_size // SECTOR)

    @property
    def filesystem(self) -> str:
        with self.image.open("rb") as file:
            file.seek(SUPERBLOCK_OFFSET)
            return "f2fs" if file.read(len(F2FS_MAGIC)) == F2FS_MAGIC else "ext4"


def find_partitions(folder: Path) -> dict[str, Partition]:
    images = sorted(folder.glob("*.img"))
    if len(images) > MAX_PARTITIONS:
        raise Failure(f"{folder} holds {len(images)} images, and a disk has at most {MAX_PARTITIONS} partitions.")
    for image in images:
        if not image.is_file() or image.stat().st_size == 0:
            raise Failure(f"{image} is empty or not a file, so it cannot be a partition.")
    return {image.stem: Partition(image.stem, image, number) for number, image in enumerate(images, 1)}


def join(partitions: dict[str, Partition], work: Path) -> Path:
    """Ueventd names partitions after a GPT. A VMDK descriptor puts one around the images without copying them."""
    table, backup, descriptor = work / "table", work / "table-backup", work / "disk.vmdk"
    layout, extents, at = ["label: gpt"], [f'RW {TABLE_SECTORS} FLAT "{table.name}" 0'], TABLE_SECTORS
    for partition in partitions.values():
        # A descriptor cannot quote every path.
        link = work / f"partition-{partition.number}"
        link.symlink_to(partition.image)
        layout.append(f'start={at}, size={partition.sectors}, name="{partition.name}"')
        extents.append(f'RW {partition.sectors} FLAT "{link.name}" 0')
        at += partition.sectors
    extents.append(f'RW {TABLE_SECTORS} FLAT "{backup.name}" 0')
    with table.open("w+b") as file:
        file.truncate((at + TABLE_SECTORS) * SECTOR)
        sfdisk = ["sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", str(table)]
        subprocess.run(sfdisk, input="\n".join(layout).encode(), check=True, capture_output=True)
        file.seek(at * SECTOR)
        backup.write_bytes(file.read())
    header = ["# Disk DescriptorFile", "version=1", "CID=fffffffe", "parentCID=ffffffff", 'createType="monolithicFlat"']
    descriptor.write_text("\n".join([*header, *extents, ""]))
    return descriptor


def make_package_disk(folder: Path, disk: Path) -> None:
    """Keeps the package out of /cache, whose free space is part of what is being tried."""
    size = (folder / PACKAGE_NAME).stat().st_size
    options = "-qF -t ext4 -b 4096 -N 16 -m 0 -O ^has_journal,^resize_inode".split()
    subprocess.run(
        ["mke2fs", *options, "-d", folder, disk, f"{size * 1.02 // MIB + 8:.0f}M"], check=True, capture_output=True
    )
    labels = "".join(f"ea_set {path} security.selinux u:object_r:cache_file:s0\n" for path in ("/", PACKAGE_NAME))
    subprocess.run(["debugfs", "-w", "-f", "-", disk], input=labels.encode(), check=True, capture_output=True)


def leave_command(misc: Partition, arguments: list[str]) -> None:
    """Asks for an install as Android does. The stage, and the bootloader's own bytes, stay."""
    if misc.sectors * SECTOR < 2048:
        raise Failure(f"{misc.image} is too small for a bootloader message, which has 2048 bytes.")
    lines = "\n".join(["recovery", *arguments, ""]).encode()
    with misc.image.open("r+b") as file:
        file.write(b"boot-recovery".ljust(ARGUMENTS_OFFSET, b"\0") + lines.ljust(ARGUMENTS_SIZE, b"\0"))


def has_command(misc: Partition) -> bool:
    with misc.image.open("rb") as file:
        return b"--update_package=" in file.read(ARGUMENTS_OFFSET + ARGUMENTS_SIZE)
