"""The command on files that are cut short, have a zeroed tail or a changed header.

    python benchmarks/damage.py DATA

Each runs beside a sound file, in a process of its own under a cap on memory. It needs Linux.
"""

import contextlib
import io
import json
import os
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import common
import dask

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ["COLORVTV_THREADS"] = "1"  # A fork takes no threads along.

from napari_colorvtv.cli import main as command
from tests.damage import small_files, write_damaged

CAP_BYTES, CAP_SECONDS = 4 << 30, 60
RESULT, REFUSED, WRONG = "result", "refused in a line", "anything else"


def restore(path: Path, sound: Path, output: Path) -> str:
    """Only reading and writing are of interest, so the method is a quick one."""
    quick = ["--method", "channel", "--weight", "1", "--tol", "0.5", "--json", "--quiet"]
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        command(["denoise", str(path), str(sound), f"{output}/", *quick])
    *own, last = json.loads(out.getvalue())["files"]
    said = [entry["error"] for entry in own if entry["error"]]
    is_clear = not any("Error" in line.partition("(")[0] or "allocate" in line for line in said)
    if last["status"] != "done" or not is_clear or len(errors.getvalue().splitlines()) != len(said):
        print(errors.getvalue(), end="", file=sys.stderr)
        return WRONG
    return REFUSED if said else RESULT


def in_a_process(path: Path, sound: Path, output: Path) -> tuple[str, float, float]:
    """The outcome, the processor's seconds, and the peak of memory in GB."""
    outcomes = RESULT, REFUSED, WRONG
    if not (child := os.fork()):
        status = outcomes.index(WRONG)
        try:
            resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
            signal.alarm(CAP_SECONDS)
            status = outcomes.index(restore(path, sound, output))
        finally:
            os._exit(status)
    _, status, usage = os.wait4(child, 0)
    shutil.rmtree(output, ignore_errors=True)
    outcome = outcomes[os.WEXITSTATUS(status)] if os.WIFEXITED(status) else WRONG
    return outcome, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    dask.config.set(scheduler="synchronous")  # Its pool would wait for threads that a fork lacks.
    arguments, rows = common.parse(__doc__, ["damage"]), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [*small_files(folder), *sorted((arguments.data / "vendor").iterdir())]
        sound = Path(shutil.copy(folder / "a.png", folder / "sound.png"))
        (folder / "damaged").mkdir()
        for number, path in enumerate(files):  # This compiles and imports, once.
            restore(path, sound, folder / str(number))
        for number in range(arguments.images or 500):
            source, seed = files[number % len(files)], number // len(files)
            write_damaged(source, path := folder / "damaged" / source.name, seed)
            rows[source.suffix].append(row := in_a_process(path, sound, folder / "out"))
            if row[0] == WRONG:
                print(f"{source.name}, seed {seed}", file=sys.stderr)
    common.heading("Damaged files", "format", RESULT, REFUSED, WRONG, "most seconds", "most GB")
    for suffix, found in {**rows, "all": [x for each in rows.values() for x in each]}.items():
        outcomes, seconds, memory = zip(*found, strict=True)
        counts = [Counter(outcomes)[outcome] for outcome in (RESULT, REFUSED, WRONG)]
        common.row(suffix, *map(str, counts), f"{max(seconds):.1f}", f"{max(memory):.2f}")


if __name__ == "__main__":
    main()
