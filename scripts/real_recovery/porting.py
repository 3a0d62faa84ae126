"""Ports a recovery to QEMU's board, as a device tree would. Its programs and its policy stay as they are."""

import re
from pathlib import Path

from .image import Recovery
from .ramdisk import Ramdisk
from .signing import Key
from .storage import Partition

GUEST_SOURCES = Path(__file__).resolve().parents[2] / "tests/emulator/guest"
HARDWARE = "qemu"
BOOT_DEVICE = "4010000000.pcie"
BY_NAME = f"/dev/block/platform/{BOOT_DEVICE}/by-name"
LOADER = "/emulator/loader"
MAX_MAGIC = 128

# Git keeps no empty folders.
FOLDERS = """acct apex cache config data data_mirror debug_ramdisk dev linkerconfig metadata mnt oem postinstall proc
    sdcard second_stage_resources storage sys system tmp vendor""".split()
FSTABS = ("/system/etc/recovery.fstab", "/etc/recovery.fstab")
PROPERTY_FILES = ("/prop.default", "/default.prop")
CONTEXT_FILES = ("/vendor_file_contexts", "/nonplat_file_contexts", "/file_contexts")
FILESYSTEMS = {
    "system": "/system",
    "vendor": "/vendor",
    "cache": "/cache",
    "userdata": "/data",
    "metadata": "/metadata",
}
RAW_PARTITIONS = ("boot", "recovery", "misc")
SYSTEM_PARTITIONS = ("system", "system_ext", "vendor", "product", "odm")
# The kernel has no ashmem, and an animation would take a whole emulated CPU.
BOARD_PROPERTIES = ("sys.use_memfd=true", "ro.recovery.ui.animation_fps=1")


def package_folder(recovery: Recovery) -> str:
    """Recovery refuses a package outside its fstab, and unmounts all that is in it but /, /tmp and /cache."""
    return "/cache-package" if _is_android_10(recovery) else "/tmp/package"


def _is_android_10(recovery: Recovery) -> bool:
    """It hangs on a package whose path does not start with "/cache". Unlike later ones, it finds paths under "/"."""
    return b"ro.build.version.sdk=29" in recovery.ramdisk.read("/prop.default").split() and not recovery.is_twrp


def port(recovery: Recovery, guest: Ramdisk, partitions: dict[str, Partition], key: Key, settings: list[str]) -> None:
    ramdisk = recovery.ramdisk
    for folder in [*FOLDERS, package_folder(recovery)]:
        ramdisk.make_folder(folder)
    _add_loader(ramdisk, guest)
    fstab_path = next(filter(ramdisk.has, FSTABS), FSTABS[-1])
    lines = ramdisk.read(fstab_path).decode(errors="replace").splitlines()
    own_fstab = [fields for line in lines if (fields := line.partition("#")[0].split())]
    root = "ramdisk / ramdisk defaults defaults\n" if _is_android_10(recovery) else ""
    ramdisk.write(fstab_path, (_fstab(own_fstab, partitions) + root).encode())
    # TWRP's additions to the phone's fstab name the phone's partitions and slots.
    ramdisk.entries.pop(ramdisk.resolve("/etc/twrp.flags"), None)
    script = _init_script(recovery, own_fstab, partitions)
    ramdisk.write(f"/init.recovery.{HARDWARE}.rc", script.encode())
    _label_devices(ramdisk, partitions)
    _set_properties(ramdisk, [*BOARD_PROPERTIES, *settings])
    ramdisk.write("/system/etc/security/otacerts.zip", key.as_otacerts())
    ramdisk.write("/res/keys", key.as_res_keys())


def relay_screen(ramdisk: Ramdisk, updater: bytes) -> None:
    """Has the kernel start an updater that is a script through the relay, which leaves the package as it is."""
    if updater.startswith(b"#!"):
        magic = "".join(f"\\x{byte:02x}" for byte in updater[:MAX_MAGIC])
        ramdisk.write("/emulator/relay-rule", f":updater:M::{magic}::/emulator/relay:".encode())
        ramdisk.make_folder("/emulator/formats")


def _add_loader(ramdisk: Ramdisk, guest: Ramdisk) -> None:
    # Init would stop at the phone's own modules, which are for another kernel.
    for path in [path for path in ramdisk.entries if re.match(r"/lib/modules/.*modules\.load", path)]:
        del ramdisk.entries[path]
    modules = (guest.read("/lib/modules/base") + guest.read("/lib/modules/android")).decode().split()
    for number, module in enumerate(modules):
        ramdisk.write(f"/emulator/modules/{number:02}-{Path(module).name}", guest.read(module))
    ramdisk.write("/emulator/busybox", guest.read("/sbin/busybox"), 0o755)
    for script in ("loader", "reporter", "relay"):
        ramdisk.write(f"/emulator/{script}", (GUEST_SOURCES / script).read_bytes(), 0o755)


def _fstab(own: list[list[str]], partitions: dict[str, Partition]) -> str:
    """Logical partitions stay, since recovery maps them before an install."""
    logical = {fields[1]: fields[:3] for fields in own if len(fields) > 4 and "logical" in fields[4].split(",")}
    lines = [f"{' '.join(fields)} ro logical" for fields in logical.values()]
    for name, point in FILESYSTEMS.items():
        if name in partitions and point not in logical:
            lines.append(f"{BY_NAME}/{name} {point} {partitions[name].filesystem} noatime wait")
    lines += [f"{BY_NAME}/{name} /{name} emmc defaults defaults" for name in RAW_PARTITIONS]
    return "\n".join([*lines, ""])


def _init_script(recovery: Recovery, own_fstab: list[list[str]], partitions: dict[str, Partition]) -> str:
    # Packages name partitions as the phone's fstab does.
    found = (re.match(r"/dev/block/[\w./-]*by-name(?=/)", field) for fields in own_fstab for field in fields)
    folders = {match[0] for match in found if match} | {"/dev/block/bootdevice/by-name", "/dev/block/by-name"}
    commands = [f"wait {BY_NAME}/cache"]
    for folder in sorted(folders - {BY_NAME}):
        commands += [f"mkdir {parent}" for parent in reversed(Path(folder).parents[:-3])]
        commands.append(f"symlink {BY_NAME} {folder}")
    commands += [
        # Android has labelled a phone's cache before recovery sees it.
        f"mount {partitions['cache'].filesystem} {BY_NAME}/cache /cache",
        "mkdir /cache/recovery 0770 system cache",
        "restorecon_recursive /cache",
        "umount /cache",
        f"mkdir {package_folder(recovery)}",
        f"mount ext4 /dev/block/vdb {package_folder(recovery)} ro wait",
        "start reporter",
    ]
    if recovery.is_twrp:
        # Its DRM code is written for Qualcomm's driver. Without the node, it draws on the framebuffer.
        commands.append("rm /dev/dri/card0")
    service = f"service reporter /emulator/busybox sh /emulator/reporter {BY_NAME}/misc"
    options = ["disabled", "oneshot", "seclabel u:r:recovery:s0"]
    return "\n    ".join(["on fs", *commands]) + "\n\n" + "\n    ".join([service, *options]) + "\n"


def _label_devices(ramdisk: Ramdisk, partitions: dict[str, Partition]) -> None:
    types = {"/dev/dri/card0": "graphics_device", "/dev/hvc0": "tty_device", "/dev/block/vdb": "cache_block_device"}
    for name, partition in partitions.items():
        kind = "system" if name in SYSTEM_PARTITIONS else name
        types[f"/dev/block/vda{partition.number}"] = f"{kind}_block_device"
    policy = ramdisk.read("/sepolicy")
    for path in filter(ramdisk.has, CONTEXT_FILES):
        # Two labels for one path are an error, and so is a type that the policy lacks.
        own = ramdisk.read(path).splitlines()
        lines = [line for line in own if not line.split() or line.split()[0].decode(errors="replace") not in types]
        lines += [f"{node} u:object_r:{kind}:s0".encode() for node, kind in types.items() if _defines(policy, kind)]
        ramdisk.write(path, b"\n".join([*lines, b""]))


def _defines(policy: bytes, kind: str) -> bool:
    """A compiled policy has a type's length, three more words, and its name."""
    pattern = re.escape(len(kind).to_bytes(4, "little")) + b".{12}" + re.escape(kind.encode())
    return re.search(pattern, policy, re.DOTALL) is not None


def _set_properties(ramdisk: Ramdisk, settings: list[str]) -> None:
    """Inits differ in whether the first or the last value counts, so only one is left."""
    path = next(filter(ramdisk.has, PROPERTY_FILES), PROPERTY_FILES[-1])
    encoded = (setting.encode(errors="surrogateescape") for setting in settings)
    wanted = {setting.partition(b"=")[0]: setting for setting in encoded}
    kept = [line for line in ramdisk.read(path).splitlines() if line.partition(b"=")[0].strip() not in wanted]
    ramdisk.write(path, b"\n".join([*kept, *wanted.values(), b""]))
