"""The most memory that this process has used."""

import re
import resource
import sys
from pathlib import Path


def peak_bytes():
    if sys.platform == "linux":  # where `ru_maxrss` starts at the peak of the parent process
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
