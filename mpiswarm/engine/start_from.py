"""What a run starts from: earlier runs' files and people's tables."""

import os
from typing import Any

import numpy as np

from ..errors import InputError, clipped, placed
from ..evaluations import CACHED, Evaluations
from ..parallel.world import World
from ..problems import checks
from ..problems.earlier import Rows, judged
from ..problems.outputs import parts_in
from ..problems.problem import Problem
from ..problems.space.space import Space
from ..store import log, run_file
from ..store.files import is_hdf5
from ..store.run_file import Earlier, Identity, Summary
from . import start_table
from .past import heading, outputs_of

JUDGED_AFRESH = ("the variables", "maximize", "the constraints", "the goals", "keep_feasible")
"""Parts of a fingerprint whose change leaves the stored outputs true."""


def read_earlier(paths: Any, problem: Problem) -> tuple[Earlier, list[str]]:
    """All that the files hold for this problem, and what to tell the user of it."""
    parts: list[Evaluations] = []
    starts, notes = [], []
    for path in checks.paths(paths, "start_from"):
        if not os.path.exists(path):
            raise InputError(f"there is no file {path} to start from")
        rows, remarks = (_of_run if is_hdf5(path) else start_table.rows_of)(path, problem)
        with placed(f"cannot start from {path}: "):
            found = judged(problem, rows)
        parts += filter(None, [found.evaluations])
        starts.append(found.starts)
        notes.append("; ".join([f"from {path}: {found.account}", *remarks]))
    known = Evaluations.joined(parts) if parts else log.merged([], problem.space.size)
    known = known[np.lexsort((known.fitness, known.violation))]
    known = known[np.sort(np.unique(known.x, axis=0, return_index=True)[1])]
    points = np.vstack(starts)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return Earlier(known.replace(number=np.arange(len(known))), points), notes


def take_up(earlier: Earlier | None, problem: Problem, world: World) -> Earlier | None:
    """Give what rank 0 has to every rank's problem, which has just been built."""
    if not (told := world.spread(earlier and [earlier.evaluations.packed(), earlier.starts])):
        return None
    earlier = Earlier(Evaluations(*told[0]), told[1])
    problem.earlier = earlier.evaluations or None
    problem.starts = np.vstack([problem.starts, problem.space.origins(earlier.starts)])
    return earlier


def _of_run(path: str, problem: Problem) -> tuple[Rows, list[str]]:
    summary, identity, history = run_file.read_whole(path)
    inherited, space = run_file.read_earlier(path), Space.restore(identity.space)
    rows = Evaluations.joined([history, inherited.evaluations]) if inherited else history
    rows = rows[(rows.status != CACHED) & (rows.retried == 0)]
    outputs = outputs_of(rows, summary.settings)
    outputs = {heading(name, "output", ("f", "violation")): v for name, v in outputs.items()}
    outputs |= {"f": rows.f, "violation": rows.violation}
    x, residuals, failed, remarks = rows.x, rows.residuals, rows.status > CACHED, []
    if len(history) < summary.nfev:
        remarks.append(f"it has kept only {len(history):,} of its {summary.nfev:,} evaluations")
        more, values = _beyond_log(summary, x)
        old, new = np.full(len(x), np.nan), np.full(len(more), np.nan)
        outputs = {k: np.append(outputs.get(k, old), values.get(k, new)) for k in outputs | values}
        x, failed = np.vstack([x, more]), np.append(failed, np.zeros(len(more), bool))
        residuals = np.pad(residuals, ((0, len(more)), (0, 0)), constant_values=np.nan)
    (stale, changed), unevaluated = _changes(identity, problem), np.zeros(len(x), bool)
    outputs = {
        k: v for k, v in outputs.items() if not any(k in parts_in(n, outputs) for n in stale)
    }
    if "the fit" in changed:  # the curves are not kept, only how far they were from the old table
        remarks.append("the fit has changed")
        return Rows(_by_name(space, x), outputs, None, failed, unevaluated, outdated=True), remarks
    if changed:
        remarks.append(f"its values are trusted, but these have changed: {', '.join(changed[:5])}")
    if gone := [space.names[i] for i in space.free if space.names[i] not in problem.space.names]:
        remarks.append(f"its variables {clipped(', '.join(gone))} are not this problem's")
    kept = residuals if residuals.shape[1] else None
    return Rows(_by_name(space, x), outputs, kept, failed, unevaluated), remarks


def _beyond_log(summary: Summary, logged: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The best point or the front, as far as the log lacks it, and what is known there."""
    x, values = summary.x[None], summary.outputs | {"f": summary.f, "violation": summary.violation}
    columns = {name: np.array([value]) for name, value in values.items()}
    if summary.front:
        x, f = summary.front["x"], summary.front["f"]
        names = (goal["name"] for goal in summary.settings["goals"])
        columns = dict(zip(names, f.T, strict=True)) | {"f": f[:, 0], "violation": 0 * f[:, 0]}
    known = {row.tobytes() for row in logged}
    new = np.array([row.tobytes() not in known and not np.isnan(row).any() for row in x], bool)
    return x[new], {name: column[new] for name, column in columns.items()}


def _by_name(space: Space, x: np.ndarray) -> dict[str, list[Any]]:
    return {name: column.tolist() for name, column in space.columns(x).items()}


def _changes(identity: Identity, problem: Problem) -> tuple[list[str], list[str]]:
    """The constraints whose functions must be called again, and what else has changed."""
    then, now = identity.fingerprint, problem.fingerprint()
    changed = [key for key in now if then.get(key) != now[key] and key not in JUDGED_AFRESH]
    stale = [each for each in problem.constraints if set(each.fingerprint()) & set(changed)]
    afresh = {key for each in stale for key in each.fingerprint()} | {"noisy"}
    afresh |= {f"output {name}" for name in problem.outputs.expressions}
    afresh |= {key for key in changed if key.startswith("output ") and key not in then}
    return [each.name for each in stale], [key for key in changed if key not in afresh]
