"""Boots a phone's own recovery under QEMU, and has it install a package. See docs/emulator.md."""


class Failure(Exception):
    """Why there is no result, worded for the user."""
