"""How many threads this process may keep busy."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Iterator

# Where Linux lists the control groups of a process, and where it keeps their settings.
_MEMBERSHIP, _GROUPS = pathlib.Path("/proc/self/cgroup"), pathlib.Path("/sys/fs/cgroup")


def thread_count() -> int:
    """``JQN_THREADS``, or else the cores that the process's affinity and quota allow."""
    given = os.environ.get("JQN_THREADS", "").strip()
    if given.isdecimal():
        return int(given)
    if given:
        raise ValueError(
            f"The environment variable JQN_THREADS must be a whole number, not {given!r}. "
            "Set it to 1 for one thread, or unset it to use every core."
        )
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows have none.
        cores = len(os.sched_getaffinity(os.getpid()))
    return math.ceil(min(cores, _quota()))


@functools.cache
def _quota() -> float:
    """In cores. The tightest of the process's control groups and their ancestors counts."""
    quotas = [math.inf]
    for folder in _control_groups():
        # These are the files of versions 2 and 1. With no limit, they hold "max" and -1.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text("ascii") for name in names)
                time, period = map(int, text.split())
                quotas.append(time / period if time > 0 else math.inf)
    return min(quotas)


def _control_groups() -> Iterator[pathlib.Path]:
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = pathlib.PurePosixPath(name.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (group, *group.parents))
