"""The whole public surface; docs/reference.md describes it."""

import os
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from .calls import spec_of, users_own_exceptions, warn
from .engine.execution import EXECUTION
from .engine.observer import Observer
from .engine.result import Result, read_result
from .engine.resume import resume as resume_run
from .engine.settings import Request
from .engine.start import Output, solve
from .errors import InputError, Interrupted, exit_code
from .optimizer import Optimizer
from .parallel import launch
from .parallel.signals import stopped_by
from .parallel.world import World

__all__ = ["Optimizer", "Result", "load", "minimize", "resume", "scipy_method"]

_Callback = Callable[[Result], object]


def minimize(
    fun: Callable[..., Any] | str,
    bounds: Any,
    *,
    method: str = "auto",
    args: Any = (),
    batch: bool = False,
    x0: Any = None,
    seed: int | None = None,
    swarms: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    constraints: Any = (),
    integrality: Any = None,
    maximize: bool = False,
    residuals: bool = False,
    noisy: bool = False,
    goals: Any = None,
    start_from: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    isolate: bool | None = None,
    workers: int | None = None,
    ranks_per_eval: int | None = None,
    gpus_per_eval: int | None = None,
    retries: int | None = None,
    options: Mapping[str, Any] | None = None,
    callback: _Callback | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    comm: Any = None,
) -> Result:
    """Minimise `fun` within `bounds`. Under MPI, every rank calls this and gets the same result.

    `fun` takes one point, or with `batch` an (n, D) array and returns n values. It may instead be
    a built-in's name, or a mapping of a problem file's keys, such as {"command": "sim {x0}"}.
    `bounds` is a sequence of (low, high) pairs, a SciPy `Bounds`, or a mapping from names to
    variables; `fun` then gets a dict. With no limit given, the budget is 10,000 evaluations for
    each variable. With `residuals`, `fun` returns a vector whose sum of squares is minimised; with
    `noisy`, the result is an estimate with a standard error. `options` holds what `mpiswarm list`
    shows. `callback(result)` runs on rank 0 after each step, and stops the run by returning true.
    With `asynchronous`, no rank waits for a step to end, and a seed no longer fixes the result.
    `fun` may return a dict of outputs, of which `goals={"mass": "min"}` picks one, and constraints
    read those of their names. `start_from` names an earlier run's file or a CSV table.

    With two to five `goals`, the result has their trade-off in `pareto_x` and `pareto_f`.
    `workers` evaluates in so many local processes. `isolate` or a `timeout` runs `fun` in a child,
    whose crash fails only that point. With `ranks_per_eval`, so many ranks call `fun` together,
    with `comm=`. `gpus_per_eval` shares out the visible devices; `retries` tries a failure again.

    Nothing is written unless `output` names a file. With one, a signal saves the work for
    `resume`, then raises KeyboardInterrupt (for SIGINT) or SystemExit(75).
    """
    problem = x0, constraints, integrality, maximize, residuals, noisy, goals
    spec = {"timeout": timeout} | spec_of(fun, bounds, args, batch, *problem)
    execution = _execution(workers, isolate, ranks_per_eval, gpus_per_eval, retries)
    limits = steps, max_evals, max_time, target
    request = Request(
        method, seed, swarms, particles, *limits, options or {}, asynchronous, execution
    )
    where = None if output is None else Output(output, overwrite, checkpoint_every)
    with _ranks(comm, callback) as world:
        watchers: dict[str, Any] = {"callback": callback, "observer": _Warner()}
        return solve(spec, request, world, output=where, start_from=start_from, **watchers)


def resume(
    path: str | os.PathLike[str],
    fun: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    *,
    args: Any = (),
    batch: bool = False,
    x0: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    maximize: bool = False,
    residuals: bool = False,
    noisy: bool = False,
    goals: Any = None,
    steps: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    asynchronous: bool | None = None,
    timeout: float | None = None,
    isolate: bool | None = None,
    workers: int | None = None,
    ranks_per_eval: int | None = None,
    gpus_per_eval: int | None = None,
    retries: int | None = None,
    options: Mapping[str, Any] | None = None,
    callback: _Callback | None = None,
    accept_changes: bool = False,
    force: bool = False,
    checkpoint_every: float | None = None,
    comm: Any = None,
) -> Result:
    """Carry on the run in `path`, on any number of ranks, to the result it would have had.

    A problem made of Python objects must be given again, as `minimize` had it. A limit given here
    replaces the run's own, and counts from the start of the run. `accept_changes` goes on though
    the objective was edited. `force` overrides the claim of a dead run on another host.
    `asynchronous=True` carries a lock-step run on without steps.
    """
    problem = x0, constraints, integrality, maximize, residuals, noisy, goals
    spec = None if fun is None else spec_of(fun, bounds, args, batch, *problem)
    limits = {"steps": steps, "max_evals": max_evals, "max_time": max_time, "target": target}
    changes = _execution(workers, isolate, ranks_per_eval, gpus_per_eval, retries)
    changes |= {"options": options, "asynchronous": asynchronous, "timeout": timeout}
    where = Output(path, force, checkpoint_every)
    with _ranks(comm, callback) as world:
        return resume_run(
            where,
            spec,
            limits | changes,
            world,
            accept_changes=accept_changes,
            callback=callback,
            observer=_Warner(),
        )


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result file, even while its run goes on. MPI is not started."""
    return read_result(path)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    **options: Any,
) -> Any:
    """For `scipy.optimize.minimize(..., method=mpiswarm.scipy_method, options={...})`.

    The options are `minimize`'s keywords and the method's settings; SciPy's `maxiter` stands for
    `steps`, and `maxfev` or `maxfun` for `max_evals`. Derivatives are ignored. A callback stops the
    run by raising StopIteration or by returning True itself.
    """
    from . import scipy_terms  # which needs SciPy

    disp = options.pop("disp", False)
    keywords = scipy_terms.keywords_of(options, minimize.__kwdefaults__ or ())
    keywords |= scipy_terms.problem_of(x0, bounds, constraints, keywords.get("integrality"))
    watch = None if callback is None else scipy_terms.Callback(callback)
    found = minimize(fun, args=args, callback=watch, **keywords)
    with _ranks(keywords.get("comm"), None) as world:  # only rank 0 has heard the callback
        result = scipy_terms.result_of(found, world.spread(bool(watch and watch.raised)))
        if disp and world.rank == 0:
            scipy_terms.display(result)
    return result


def _execution(*values: Any) -> dict[str, Any]:
    return dict(zip(EXECUTION, values, strict=True))


class _Warner(Observer):
    def note(self, text: str) -> None:
        warn(text)


@contextmanager
def _ranks(comm: Any, callback: _Callback | None) -> Iterator[World]:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")
    if comm is not None and not (hasattr(comm, "Idup") and comm):
        raise InputError(f"comm must be an mpi4py communicator that has this rank, not {comm!r}")
    try:
        with ExitStack() as stack:
            stack.enter_context(users_own_exceptions())
            if (threads := launch.thread_share()) is not None:
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(threads))
            yield stack.enter_context(World.launched() if comm is None else World(comm))
    except Interrupted as error:
        if str(error) == stopped_by(signal.SIGINT):
            raise KeyboardInterrupt from None
        raise SystemExit(exit_code(error)) from None
