"""The `entityrt` command. It only parses arguments and prints results, and the Python API does the work."""

from entityrt.cli.group import main

__all__ = ["main"]
