"""The directories of a run's best designs, on which the ranks agree through the file system alone.

Each has a record of its score. One that is not among the best that some rank sees never will be,
so any rank may remove it.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from typing import Any

from . import scratch

RECORD = "mpiswarm-design.json"
MOST = 100  # since every evaluation reads all their records


def home(output: str) -> str:
    """Where those of a result file are kept."""
    return f"{output}.best"


def _standing(record: Mapping[str, Any]) -> tuple[float, float, int]:
    return record["violation"], record["fitness"], record["evaluation"]


def kept(folder: str, run_id: str) -> list[tuple[str, dict[str, Any]]]:
    """The directories of this run in `folder` with their records, the best first."""
    found = []
    with contextlib.suppress(OSError):
        for name in filter(str.isdecimal, os.listdir(folder)):
            path = os.path.join(folder, name)
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                with open(os.path.join(path, RECORD), encoding="utf-8") as file:
                    record = json.load(file)
                if record["run"] == run_id:
                    found.append((_standing(record), path, record))
    return [each[1:] for each in sorted(found, key=lambda each: each[:2])]


class Designs:
    """Keeps so many."""

    def __init__(self, output: str, run_id: str, count: int) -> None:
        self._home, self._run_id, self._count = home(output), run_id, count

    def offer(self, folder: str, record: dict[str, Any], extras: Mapping[str, bytes]) -> None:
        """Take over a directory's contents, if its design is among the best. May raise OSError."""
        rivals = [each for _, each in kept(self._home, self._run_id)]
        better = [each for each in rivals if _standing(each) <= _standing(record)]
        if len(better) >= self._count or record["variables"] in (b["variables"] for b in better):
            return
        os.makedirs(self._home, exist_ok=True)
        draft = tempfile.mkdtemp(prefix=".", dir=self._home)
        try:
            shutil.copymode(self._home, draft)
            scratch.move(folder, draft, extras)
            with open(os.path.join(draft, RECORD), "w", encoding="utf-8") as file:
                json.dump(record | {"run": self._run_id}, file, indent=2)
            name = str(record["evaluation"])
            while os.path.lexists(os.path.join(self._home, name)):  # of another run
                name = "0" + name
            os.rename(draft, os.path.join(self._home, name))
        finally:
            scratch.remove(draft)
        for path, _ in kept(self._home, self._run_id)[self._count :]:
            scratch.remove(path)
