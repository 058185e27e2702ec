"""Makes the command load quickly, and Ctrl-C while it loads end it with one line.

Both `colorvtv` and `python -m` import the whole package before any of the command's code runs, so
this is imported first. It does nothing in any other program.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from pathlib import Path

INTERRUPTED = 130


def _is_command() -> bool:
    program = sys.argv[0] if getattr(sys, "argv", None) else ""
    if program == "-m":  # Python puts the module's path there only once it is imported.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    return Path(program).name.lower() in ("colorvtv", "colorvtv.exe")


def _leave(*_: object) -> None:
    # An exception inside an import may come out as another, or be swallowed.
    os.write(2, b"colorvtv: error: interrupted\n")
    os._exit(INTERRUPTED)


if _is_command() and threading.current_thread() is threading.main_thread():
    # Loading and leaving would each search all that is imported for garbage, and find none.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _leave)
