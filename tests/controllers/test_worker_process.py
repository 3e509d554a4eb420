import subprocess
import sys

PARENT = """
import multiprocessing, time
from controllers.worker_process import follow_parent

def work():
    follow_parent()
    print("working", flush=True)
    time.sleep(60)
    print("outlived", flush=True)

if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=work).start()
"""


def test_a_worker_ends_when_its_parent_is_killed(tmp_path):
    script = tmp_path / "parent.py"
    script.write_text(PARENT, encoding="utf-8")
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as parent:
        assert parent.stdout.readline() == "working\n"
        parent.kill()
        assert parent.stdout.read() == ""  # the worker holds the pipe open for as long as it lives
