import subprocess
import sys

# In a new process, because numba remembers each type that it has seen.
FIRST_TICK = """
import sys
from rt_core.controller import Controller
from rt_core.signals import Half, RigInfo, Sample
servo = Controller(RigInfo(n=2, m=1, z=0, period_s=0.01), {"learner": {"K": [[1, 2]]}}).servo
row, files = servo.layout.row(Sample(0, None, Half([1, 2], [0]))), set()
sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
servo.step(row)
sys.setprofile(None)
assert servo.tick == 0 and not [name for name in files if "numba" in name], files
"""


def test_the_first_tick_does_not_wait_for_numba_to_type_its_arguments():
    subprocess.run([sys.executable, "-c", FIRST_TICK], check=True, timeout=300)
