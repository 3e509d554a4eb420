"""Real processes for a test, each ended by its own id."""

import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def process(*arguments, **keys):
    child = subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **keys)
    try:
        yield child
    finally:
        child.terminate()
        try:
            child.communicate(timeout=120)
        finally:
            child.kill()


def command(*arguments, **keys):
    return process("-m", "service", *arguments, **keys)


def children_of(pid):
    found = subprocess.run(["ps", "-o", "pid=", "--ppid", str(pid)], capture_output=True, text=True)
    return [int(word) for word in found.stdout.split()]


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")
