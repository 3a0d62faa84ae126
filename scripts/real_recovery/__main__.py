"""The part of `scripts/emulator install` that follows its options. It runs in namespaces of its own."""

import argparse
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from . import Failure, image, porting, storage
from .machine import Machine
from .ramdisk import Ramdisk
from .report import printable
from .signing import Key

FAILED = 1
NO_RESULT = 125
# Recovery retries four times, and an install in stages reboots twice.
MAX_BOOTS = 8
TAIL_LINES = 12
# What follows these is a stack dump, or the noise of shutting down.
FATAL = re.compile(r"Kernel panic|InitFatalReboot|init: Reboot start")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    for name in ("package", "updater", "recovery", "disks", "work", "guest", "properties"):
        parser.add_argument(name, type=Path)
    parser.add_argument("boot_seconds", type=int)
    parser.add_argument("--permissive", action="store_true")
    return parser.parse_args()


def prepare(
    arguments: argparse.Namespace, recovery: image.Recovery, partitions: dict[str, storage.Partition]
) -> Machine:
    work: Path = arguments.work
    key = Key(work)
    guest = Ramdisk.from_cpio((arguments.guest / "root.cpio").read_bytes())
    settings = os.fsdecode(arguments.properties.read_bytes()).splitlines()
    porting.port(recovery, guest, partitions, key, settings)
    with arguments.updater.open("rb") as updater:
        porting.relay_screen(recovery.ramdisk, updater.read(porting.MAX_MAGIC))
    with (work / "initrd").open("wb") as initrd:
        recovery.ramdisk.write_cpio(initrd)

    signed = work / "signed" / storage.PACKAGE_NAME
    signed.parent.mkdir()
    key.sign(arguments.package, signed)
    storage.make_package_disk(signed.parent, work / "package")
    signed.unlink()
    return Machine(
        kernel=arguments.guest / "kernel",
        initrd=work / "initrd",
        disk=storage.join(partitions, work),
        package_disk=work / "package",
        logs=arguments.disks,
        is_permissive=arguments.permissive or recovery.asks_for_permissive,
        boot_seconds=arguments.boot_seconds,
    )


def install(machine: Machine, misc: storage.Partition, folder: str) -> bool:
    storage.leave_command(misc, [f"--update_package={folder}/{storage.PACKAGE_NAME}", "--show_text"])
    for _ in range(MAX_BOOTS):
        report = machine.boot()
        if report.succeeded is not None:
            return report.succeeded
        if not report.is_installing:
            raise Failure("The recovery did not boot: the guest stopped before the install began.")
        if not storage.has_command(misc):
            raise Failure("The guest stopped before the recovery reported a result.")
        print("The guest rebooted with the install still to do. Booting it again.", flush=True)
    raise Failure(f"Gave up after {MAX_BOOTS} boots.")


def selinux_summary(console: list[str]) -> str:
    modes = re.findall(r"audit\(.*\): enforcing=(\d)", "\n".join(console))
    if modes[-1:] != ["1"]:
        return "SELinux was not enforcing."
    denials = [line for line in console if re.search(r"avc: +denied .* scontext=u:r:recovery:", line)]
    if any("permissive=1" in line for line in denials):
        return "SELinux was enforcing, but its policy lets recovery do anything."
    return "SELinux was enforcing. What it denied is in console.log, which --disks keeps."


class Log:
    """What this run adds to a log that may hold earlier ones."""

    def __init__(self, path: Path) -> None:
        self.path, self.start = path, path.stat().st_size if path.exists() else 0

    def lines(self) -> list[str]:
        added = self.path.read_bytes()[self.start :] if self.path.exists() else b""
        return [printable(line) for line in added.splitlines()]

    def show_end(self) -> None:
        if lines := self.lines():
            end = next((number for number, line in enumerate(lines, 1) if FATAL.search(line)), len(lines))
            print(f"From {self.path.name}:", *lines[:end][-TAIL_LINES:], "", sep="\n", file=sys.stderr)


def main() -> int:
    # The first process of a PID namespace would ignore these, and take QEMU's end for a reboot.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: sys.exit(128 + caught))
    arguments = parse_arguments()
    console, log = Log(arguments.disks / "console.log"), Log(arguments.disks / "recovery.log")
    try:
        recovery, partitions = image.load(arguments.recovery), storage.find_partitions(arguments.disks)
        machine = prepare(arguments, recovery, partitions)
        succeeded = install(machine, partitions["misc"], porting.package_folder(recovery))
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        console.show_end()
        log.show_end()
        details = printable(error.stderr) if isinstance(error, subprocess.CalledProcessError) else ""
        print(f"{details}{error}", file=sys.stderr)
        return NO_RESULT
    print(selinux_summary(console.lines()))
    print(f"The recovery reported {'success' if succeeded else 'failure'}.")
    return 0 if succeeded else FAILED


sys.exit(main())
