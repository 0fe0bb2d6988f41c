"""`python tether.py PARENT_PID COMMAND...`: becomes COMMAND, which ends when that parent does.

Linux then stops the children even if the parent is killed outright. This runs as a script since
code between fork and exec is unsafe in a parent that has gRPC's threads.
"""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1

if __name__ == "__main__":
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    if os.getppid() == int(sys.argv[1]):
        os.execv(sys.argv[2], sys.argv[2:])
