"""A result as text, or as JSON."""

import json
import math
from typing import Any

from ..engine.result import Result

SHOWN_COORDINATES, SHOWN_VARIABLES = 8, 60


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """Such as '4.2 s' or '3 h 05 min'."""
    if seconds < 100:
        return f"{seconds:.3g} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"


def headline(settings: dict[str, Any]) -> str:
    """The run in one line, with all that is needed to repeat it."""
    return (
        f"{settings['problem']}, {settings['dim']}-D: {settings['method']}, "
        f"{_counted(settings['swarms'], 'swarm')} x {_counted(settings['particles'], 'particle')}, "
        f"seed {settings['seed']} ({_counted(settings['ranks'], 'rank')}, {settings['kernel']}"
        f"{', asynchronous' * settings.get('asynchronous', False)})"
    )


def _point(variables: dict[str, Any]) -> str:
    values = [f"{v:.10g}" if isinstance(v, float) else repr(v) for v in variables.values()]
    if list(variables) == [f"x{i}" for i in range(len(values))]:
        if len(values) <= 2 * SHOWN_COORDINATES:
            return f"[{', '.join(values)}]"
        some = (f"{value:.4g}" for value in list(variables.values())[:SHOWN_COORDINATES])
        return f"[{', '.join(some)}, ...] ({len(values)} values; --json has all)"
    lines = [f"{name} = {value}" for name, value in zip(variables, values, strict=True)]
    if len(lines) > SHOWN_VARIABLES:
        lines[SHOWN_VARIABLES:] = ["... (--json has all)"]
    return "\n".join(lines)


def as_text(result: Result, path: str | None) -> str:
    """The short summary."""
    rows = {"run": headline(result.settings), "best value": "none"}
    if result.violation < math.inf:
        rows |= {"best value": f"{result.fun:.12g}", "best point": _point(result.variables)}
        if math.isnan(result.standard_error):
            rows["best value"] += " (one noisy draw, so it is probably too good)"
        elif result.standard_error:
            rows["best value"] += f" (a mean, with a standard error of {result.standard_error:.2g})"
        if result.settings["constrained"]:
            missed = f"NOT met: the least violation is {result.violation:.6g}"
            rows["constraints"] = missed if result.violation else "met"
    rows["evaluations"] = (
        f"{result.nfev:,} in {_counted(result.nit, 'step')} and {duration(result.seconds)}"
    )
    if later := result.nfev - int(result.trace["nfev"][-1] if result.nit else 0):
        rows["evaluations"] = f"{result.nfev:,}, of which {later:,} since step {result.nit:,}"
    rows["evaluations"] += f"; {result.failures:,} failed" * bool(result.failures)
    if result.settings["ranks"] > 1 and not math.isnan(result.busy):
        rows["busy"] = f"{100 * result.busy:.0f} % of the ranks' time"
    if result.exchange and (attempts := int(result.exchange["attempts"].sum())):
        rows["exchanges"] = f"{int(result.exchange['accepts'].sum()):,} of {attempts:,} accepted"
    rows |= {"stopped": result.message, "file": str(path)}
    return "\n".join(f"{k:<13}{text}".replace("\n", "\n" + " " * 13) for k, text in rows.items())


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: Result, path: str | None) -> str:
    """All but the trace, at full precision."""
    names = ("fun", "nfev", "nit", "seed", "message", "seconds", "success", "violation", "failures")
    return json.dumps(
        {
            **{name: _finite(getattr(result, name)) for name in (*names, "standard_error", "busy")},
            "x": [_finite(value) for value in result.x.tolist()],
            "variables": {name: _finite(value) for name, value in result.variables.items()},
            **{name: result.settings[name] for name in ("method", "swarms", "particles")},
            "settings": result.settings,
            "exchange": {name: counts.tolist() for name, counts in result.exchange.items()},
            "output": path,
        }
    )
