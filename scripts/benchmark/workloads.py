"""The packages and partitions that are measured."""

import hashlib
import itertools
import os
import random
import shutil
import subprocess
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

MIB = 1 << 20
BLOCK = 4096
SCRIPT = "META-INF/com/google/android/updater-script"
SYSTEM = "/dev/block/by-name/system"
MAKE_EXT4 = "/usr/sbin/mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0"


@dataclass
class Workload:
    name: str
    package: Path
    # The system partition before each run.
    start: Path
    # Shell commands, run in the private root. `check` fails if the result is wrong.
    prepare: str
    check: str
    floors: dict[str, str]
    # A file that the floors read as /tmp/reference.
    reference: Path | None = None
    # Whether it is also measured without the CPU's hash instructions.
    hashes_much: bool = False
    # Other packages of the same image, which our updater installs for comparison.
    rivals: dict[str, Path] = field(default_factory=dict)


def sha1_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def image_check(image: Path) -> str:
    return f"[ \"$(/usr/bin/sha1sum <{SYSTEM})\" = '{sha1_of(image)}  -' ]"


def blank(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        file.truncate(size)
    return path


def binaries(least: int, most: int) -> Iterator[bytes]:
    """This machine's programs and libraries, in a fixed order, for as long as is asked."""
    found = (path for top in ("/usr/bin", "/usr/lib") for path in Path(top).rglob("*"))
    files = sorted(path for path in found if path.is_file() and not path.is_symlink())
    files = [path for path in files if least <= path.stat().st_size <= most]
    random.Random(1).shuffle(files)
    return (path.read_bytes() for path in itertools.cycle(files))


def dd_floor() -> dict[str, str]:
    return {"dd": f"/usr/bin/dd if=/tmp/reference of={SYSTEM} bs=4M conv=fsync status=none"}


def one_stream(image: Path, out: Path) -> Path:
    """A full OTA, compressed as Android's generator does it."""
    stream, blocks = out.with_suffix(".br"), image.stat().st_size // BLOCK
    subprocess.run(["brotli", "-q", "6", "-w", "24", "-o", stream, image], check=True)
    commands = "".join(f"new 2,{at},{min(at + 1024, blocks)}\n" for at in range(0, blocks, 1024))
    arguments = 'package_extract_file("list"), "system.new.dat.br", "system.patch.dat"'
    with zipfile.ZipFile(out, "w") as package:
        package.writestr(SCRIPT, f'block_image_update("{SYSTEM}", {arguments}) || abort();\n')
        package.writestr("list", f"4\n{blocks}\n0\n0\n{commands}")
        package.writestr("system.patch.dat", "")
        package.write(stream, "system.new.dat.br")
    stream.unlink()
    return out


def full(folder: Path, scale: float) -> Workload:
    size, tree, image = int(1024 * scale) * MIB, folder / "tree", folder / "new.img"
    tree.mkdir()
    room = size * 0.85
    for number, data in enumerate(binaries(64 << 10, min(32 * MIB, size // 32))):
        room -= (tree / str(number)).write_bytes(data) + BLOCK
        if room < 0:
            break
    subprocess.run([*MAKE_EXT4.split(), "-m0", "-O", "^has_journal", "-d", tree, blank(image, size)], check=True)
    shutil.rmtree(tree)
    decode = "/usr/bin/unzip -p /tmp/package.zip system.new.dat.br >/tmp/new.br"
    return Workload(
        name="full",
        package=one_stream(image, folder / "package.zip"),
        start=blank(folder / "start.img", size),
        prepare=f"[ -e /tmp/new.br ] || {decode}",
        check=image_check(image),
        floors={"decoding": "/usr/bin/brotli -dc /tmp/new.br >/dev/null"} | dd_floor(),
        reference=image,
    )


def rebuilt(data: bytes, rng: random.Random) -> bytes:
    """Scattered small changes and one insertion, as a rebuild leaves in a program."""
    edited = bytearray(data)
    for at in range(rng.randrange(500), len(edited), 900):
        edited[at] ^= 0x10
    at = rng.randrange(len(edited))
    edited[at:at] = rng.randbytes(len(edited) // 50)
    return bytes(edited)


def incremental(folder: Path, scale: float, tool: Path) -> Workload:
    size, rng = int(512 * scale) * MIB, random.Random(2)
    old, new = folder / "old/system.img", folder / "new/system.img"
    old.parent.mkdir()
    new.parent.mkdir()
    with old.open("wb") as before, new.open("wb") as after:
        for data in binaries(8 << 10, MIB):
            changed = rebuilt(data, rng) if rng.random() < 0.4 else data
            for file, contents in ((before, data), (after, changed)):
                file.write(contents + bytes(-len(contents) % BLOCK))
            if after.tell() > size * 0.72:
                break
        before.truncate(size)
        after.truncate(size)
    options: list[str | Path] = ["--images", new.parent, "--source", old.parent, "--arch", "x86_64"]
    subprocess.run([tool, "pack", *options, "--out", folder / "package.zip"], check=True, stdout=subprocess.DEVNULL)
    return Workload("incremental", folder / "package.zip", old, "", image_check(new), dd_floor(), new, hashes_much=True)


def given_incremental(folder: Path, package: Path, source: Path, tool: Path) -> Workload:
    """Someone else's incremental for a system partition. Its own script must verify the result."""
    (folder / "old").mkdir()
    shutil.copy(source, folder / "old/system.img")
    options: list[str | Path] = ["--source", folder / "old", "--out", folder / "new"]
    subprocess.run([tool, "extract", package, *options], check=True, stdout=subprocess.DEVNULL)
    new = folder / "new/system.img"
    os.truncate(new, source.stat().st_size)
    return Workload("incremental", package, source, "", image_check(new), dd_floor(), new, hashes_much=True)


def files(folder: Path, scale: float) -> Workload:
    rng, count, sums = random.Random(3), int(5000 * scale), []
    script = f"""
        mount("ext4", "EMMC", "{SYSTEM}", "/system") || abort();
        package_extract_dir("system", "/system") || abort();
        set_metadata_recursive("/system", "uid", 0, "gid", 2000, "dmode", 0755, "fmode", 0644, "capabilities", 0x0);
        unmount("/system");
    """
    with zipfile.ZipFile(folder / "package.zip", "w", zipfile.ZIP_DEFLATED) as package:
        package.writestr(SCRIPT, script)
        for number, data in zip(range(count), binaries(64 << 10, 2 * MIB), strict=False):
            name, contents = f"system/d{number // 50}/f{number}", data[: int(rng.lognormvariate(9.95, 1.1))]
            package.writestr(name, contents)
            sums.append(f"{hashlib.sha1(contents).hexdigest()}  /{name}\n")
    (folder / "sums").write_text("".join(sums))
    return Workload(
        name="files",
        package=folder / "package.zip",
        start=blank(folder / "start.img", int(512 * scale + 16) * MIB),
        prepare=f"{MAKE_EXT4} {SYSTEM}",
        check=f"mount -o ro {SYSTEM} /system; /usr/bin/sha1sum --quiet -c /tmp/reference",
        floors={"decoding": "/usr/bin/unzip -tqq /tmp/package.zip"},
        reference=folder / "sums",
    )


def script(folder: Path, scale: float) -> Workload:
    """As long as the largest public script, and doing nothing but being evaluated."""
    count = int(7400 * scale)
    line = 'if is_substring("lib{0:07}", "/system/lib/" + "lib{0:07}.so") != "t" then abort("{0:07}"); endif;\n'
    with zipfile.ZipFile(folder / "package.zip", "w", zipfile.ZIP_DEFLATED) as package:
        package.writestr(SCRIPT, "".join(map(line.format, range(count))) + 'ui_print("the end");')
    floors = {"decoding": "/usr/bin/unzip -tqq /tmp/package.zip"}
    check = "grep -q 'the end' /tmp/pipe"
    return Workload("script", folder / "package.zip", blank(folder / "start.img", MIB), "", check, floors)
