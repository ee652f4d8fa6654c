"""Runs a command under caps, and prints its wall time, peak memory and exit status as JSON.

    python launcher.py SECONDS BYTES COMMAND...

A child's peak memory starts from its parent's, so the parent has to be as small as this one.
"""

import json
import resource
import subprocess
import sys
import threading
import time


def main() -> None:
    seconds, memory, command = float(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    if memory:
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    start = time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as child:
        alarm = threading.Timer(seconds, child.kill)  # `wait` with a timeout polls, and so blurs the time
        alarm.daemon = True
        alarm.start()
        status = child.wait()
    elapsed = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    json.dump({"seconds": elapsed, "megabytes": peak / 1e6, "status": status}, sys.stdout)


if __name__ == "__main__":
    main()
