import subprocess
import sys

PROGRAM = """
import threading
from napari_colorvtv.core.threads import limit_threads, parallel_map

def work():
    threading.main_thread().join()
    with limit_threads(3):
        print(parallel_map(abs, [-1, -2, -3]))

threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one_finishes_its_work():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == ("[1, 2, 3]", "")
