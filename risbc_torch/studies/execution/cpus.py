"""The CPUs that a job was given, which on a shared node are fewer than it can see."""

import math
import os
from contextlib import suppress
from pathlib import Path

# How batch systems say it where they do not also pin the job to its CPUs.
_GRANTS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
_QUOTAS = (
    ["/sys/fs/cgroup/cpu.max"],
    ["/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"],
)


def granted_cpus() -> int:
    """The least of the CPU affinity, the batch system's grant and the container's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits += [int(os.environ[name]) for name in _GRANTS if os.environ.get(name, "").isdecimal()]
    for paths in _QUOTAS:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path(path).read_text() for path in paths).split())
            limits.append(math.ceil(quota / period))
    return min((limit for limit in limits if limit and limit > 0), default=1)


def limit_threads() -> int:
    """Hold this process's torch to the granted CPUs, and return the number of threads.

    This is global state: it is for the command's own process, not for the library.
    """
    import torch

    # Torch's own choice already heeds OMP_NUM_THREADS, so it is only ever lowered.
    if granted_cpus() < torch.get_num_threads():
        torch.set_num_threads(granted_cpus())
    return torch.get_num_threads()
