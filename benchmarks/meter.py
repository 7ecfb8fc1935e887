"""The CPU time and peak memory of a command."""

import subprocess
import sys
from typing import NamedTuple

# A child's peak memory counts that of the process it was forked from, so a small one starts the command.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def usage(*arguments, module="fewsense", cwd=None, env=None):
    command = [sys.executable, "-c", _METER, sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=True)
    output, _, used = done.stdout.rstrip().rpartition("\n")
    return Usage(*map(float, used.split()), output)
