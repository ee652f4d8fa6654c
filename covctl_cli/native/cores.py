"""How many cores covctl may keep busy."""

import os


def count_threads(asked: int | None = None) -> int:
    for choice in (asked, os.environ.get("COVCTL_THREADS"), os.environ.get("NUMBA_NUM_THREADS")):
        if str(choice).isdecimal() and int(str(choice)) > 0:
            return int(str(choice))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
