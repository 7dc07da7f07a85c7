"""What a launcher does with a signal: `python signal_times.py SIGINT mpirun -n 2`.

Starts ranks that note each signal and never stop, signals the launcher as a terminal would, and
prints what rank 0 got and how long it lived. The table in docs/checkpoints.md comes from this.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WATCH_SECONDS = 10

RANK = """
import os, signal, sys, time
from mpi4py import MPI

log = os.open(f"{sys.argv[1]}/{MPI.COMM_WORLD.rank}", os.O_WRONLY | os.O_CREAT)
note = lambda event: os.write(log, f"{event} {time.time()}\\n".encode())
for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGCONT"):
    signal.signal(getattr(signal, name), lambda *_, name=name: note(name))
MPI.COMM_WORLD.Barrier()
end = time.time() + float(sys.argv[2])
while time.time() < end:
    note("alive")
    time.sleep(0.01)
note("unharmed")
"""


def main(name, *launcher):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        command = [*launcher, sys.executable, "-c", RANK, folder, str(WATCH_SECONDS)]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        log = Path(folder, "0")
        while not (log.exists() and log.stat().st_size):
            if process.poll() is not None:
                sys.exit("the job did not start")
            time.sleep(0.05)
        start = time.time()
        os.killpg(process.pid, getattr(signal, name))
        time.sleep(WATCH_SECONDS + 1)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        events = [line.split() for line in log.read_text().splitlines()]
    for event, when in [each for each in events[:-1] if each[0] != "alive"] + events[-1:]:
        print(f"{float(when) - start:5.2f} s  {event.replace('alive', 'killed')}")
    print("the launcher's exit code:", process.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
