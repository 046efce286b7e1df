"""Runs the `entityrt` command with the POSIX facilities that Windows lacks taken away.

SIGUSR1 stands in for Ctrl-Break, and the output is encoded as it is when Windows redirects it.
"""

import asyncio
import builtins
import os
import signal
import sys

from entityrt.cli import main


def not_implemented(*args):
    raise NotImplementedError


def open_outside_proc(file, *args, real=builtins.open, **kwargs):
    if str(file).startswith("/proc/"):
        raise FileNotFoundError(file)
    return real(file, *args, **kwargs)


def open_no_folder(path, *args, real=os.open, **kwargs):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied", path)
    return real(path, *args, **kwargs)


if __name__ == "__main__":
    sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "termios", "uvloop"]))
    asyncio.SelectorEventLoop.add_signal_handler = asyncio.SelectorEventLoop.remove_signal_handler = not_implemented
    signal.SIGBREAK = signal.SIGUSR1
    for name in ("SIGALRM", "SIGCHLD", "SIGHUP", "SIGKILL", "SIGPIPE", "SIGQUIT", "SIGUSR1", "alarm", "setitimer"):
        delattr(signal, name)
    for name in ("O_DIRECTORY", "fchmod", "fdatasync", "fork", "geteuid", "getuid", "killpg", "mkfifo", "uname"):
        vars(os).pop(name, None)
    builtins.open, os.open = open_outside_proc, open_no_folder
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="cp1252")
    main(prog_name="entityrt")
