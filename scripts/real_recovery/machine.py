"""One boot of a recovery under QEMU."""

import os
import select
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import Failure
from .porting import BOOT_DEVICE, HARDWARE, LOADER
from .report import Report, printable

MAX_LINE = 1 << 16


@dataclass
class Machine:
    kernel: Path
    initrd: Path
    disk: Path
    package_disk: Path
    logs: Path
    is_permissive: bool
    boot_seconds: int

    def boot(self) -> Report:
        """Returns when recovery has finished, or the guest has stopped."""
        report, deadline = Report(), time.monotonic() + self.boot_seconds
        qemu = subprocess.Popen(self._command(), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        with qemu, (self.logs / "recovery.log").open("ab", buffering=0) as log:
            assert qemu.stdout
            try:
                for line in _lines(qemu.stdout.fileno()):
                    if line.startswith(b"log "):
                        log.write(line.removeprefix(b"log ") + b"\n")
                    report.take(printable(line))
                    if report.is_over:
                        break
                    if not report.is_installing and time.monotonic() > deadline:
                        raise Failure(
                            f"The recovery did not begin the install within {self.boot_seconds} seconds."
                            " On a slow machine, raise --boot-timeout."
                        )
            finally:
                qemu.kill()
        return report

    def _command(self) -> list[str]:
        settings = [
            f"console=ttyAMA0 rdinit={LOADER} panic=-1 cryptomgr.notests security=selinux",
            # Lets every message of init and every denial reach the console.
            "printk.devkmsg=on sysctl.kernel.printk_ratelimit=0",
            f"androidboot.hardware={HARDWARE} androidboot.boot_devices={BOOT_DEVICE} androidboot.serialno=emulator",
            "androidboot.selinux=permissive" if self.is_permissive else "",
        ]
        # Recoveries of newer phones are compiled for ARMv8.2. This core has that, and still runs 32-bit programs.
        command = "qemu-system-aarch64 -M virt -cpu cortex-a76 -accel tcg -smp 2 -m 2048".split()
        command += "-nodefaults -nic none -display none -no-reboot".split()
        command += ["-kernel", str(self.kernel), "-initrd", str(self.initrd), "-append", " ".join(settings)]
        command += ["-chardev", f"file,id=console,append=on,path={_quoted(self.logs / 'console.log')}"]
        command += "-serial chardev:console -chardev file,id=events,path=/dev/stdout".split()
        command += "-device virtio-serial-pci -device virtconsole,chardev=events".split()
        command += ["-drive", f"if=none,id=disk,format=vmdk,file={_quoted(self.disk)}"]
        command += ["-drive", f"if=none,id=package,format=raw,readonly=on,file={_quoted(self.package_disk)}"]
        command += "-device virtio-blk-pci,drive=disk -device virtio-blk-pci,drive=package".split()
        return [*command, "-device", "virtio-gpu-pci,xres=320,yres=480"]


def _quoted(path: Path) -> str:
    """QEMU reads a single comma as the end of a value."""
    return str(path).replace(",", ",,")


def _lines(descriptor: int) -> Iterator[bytes]:
    """Gives an empty line for each quiet second, so that the caller can watch the clock."""
    pending = b""
    while True:
        if not select.select([descriptor], [], [], 1)[0]:
            yield b""
        elif data := os.read(descriptor, MAX_LINE):
            *lines, pending = (pending + data).split(b"\n")
            pending = pending[:MAX_LINE]
            yield from [line.rstrip(b"\r") for line in lines] or [b""]
        else:
            return
