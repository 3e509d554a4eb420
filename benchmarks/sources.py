"""Where the benchmarks find their data and their judge."""

from pathlib import Path

_HERE = Path(__file__).resolve().parent
SHARED = _HERE.parents[1] / "shared"  # a local collection of the public data, beside the checkout
DOWNLOADS = _HERE / "data"  # filled by download.py
DATA = SHARED / "data" if (SHARED / "data").is_dir() else DOWNLOADS
# The collection has a referee of its own, which takes the same flags.
JUDGE = SHARED / "referee.py" if (SHARED / "referee.py").is_file() else _HERE / "judge.py"
