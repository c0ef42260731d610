"""How much memory this process may use."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

#: A container's limit, under the second and the first version of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _machine_limit() -> float:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=math.inf)


def memory_limit() -> float:
    """The least, in bytes, of the machine's memory and the limits of its container and address space, if any."""
    try:
        import resource
    except ImportError:  # Windows.
        return _machine_limit()
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _machine_limit() if allowed == resource.RLIM_INFINITY else min(allowed, _machine_limit())
