"""What real Python objectives return and do, and loading them from files."""

import functools
import math
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from records import task

from mpiswarm.errors import InputError, ObjectiveError
from mpiswarm.evaluations import STATUS
from mpiswarm.problems.problem import build

POINTS = np.array([[0.25, 1.0], [0.5, 2.0], [0.75, 3.0]])


def problem(objective, **more):
    return build({"objective": objective, "bounds": [(0, 1), (0, 4)], **more})


def statuses(outcome):
    return [STATUS[status] for status in outcome.status]


class Tensor:
    def __float__(self):
        return 2.0


TWOS = [2, np.float32(2), np.uint8(2), np.array(2.0), np.array([[2]]), [2.0], (2,), Decimal(2)]
TWOS += [Fraction(4, 2), 2 + 0j, np.complex64(2), np.ma.array([2.0]), np.longdouble(2), Tensor()]


@pytest.mark.parametrize("value", TWOS, ids=lambda value: type(value).__name__)
def test_any_kind_of_number_will_do(value):
    assert problem(lambda x: value).evaluate(task(POINTS)).fitness.tolist() == [2] * 3
    assert (
        problem(lambda x: [value] * 3, batch=True).evaluate(task(POINTS)).fitness.tolist()
        == [2] * 3
    )


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(
    ("value", "status"),
    [
        (math.nan, "nan"),
        (Decimal("sNaN"), "nan"),
        (np.ma.masked, "nan"),
        (np.ma.array([1.0], mask=True), "nan"),
        ((-1) ** 0.5, "nan"),
        (math.inf, "inf"),
        (-math.inf, "inf"),
        pytest.param(-(10**5000), "inf", id="huge"),
    ],
)
def test_values_that_fail_a_point_are_never_the_best(value, status, batch, maximize):
    def one(x):
        return value if x[0] == 0.5 else 1

    objective = (lambda rows: [one(x) for x in rows]) if batch else one
    outcome = problem(objective, batch=batch, maximize=maximize).evaluate(task(POINTS))
    assert statuses(outcome) == ["ok", status, "ok"]
    assert outcome.fitness.tolist() == [-1 if maximize else 1, math.inf, -1 if maximize else 1]
    assert outcome.violation.tolist() == [0, math.inf, 0]
    assert "x = [0.5, 2.0]" in outcome.failure


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "None"),
        ("1.5", "str"),
        (b"1", "bytes"),
        ((1.0, 2.0), "2 numbers, not one"),
        (np.zeros(0), "0 numbers"),
        (np.array(["1"]), "str"),
        ({"loss": 1, "time": 2}, "say which"),
        (np.timedelta64(1, "ns"), "timedelta"),
    ],
)
def test_a_value_that_is_no_number_stops_the_run_or_is_skipped(value, message):
    with pytest.raises(ObjectiveError, match=rf"(?s){message}.*x = \[0.25, 1.0\]"):
        problem(lambda x: value).evaluate(task(POINTS))
    outcome = problem(lambda x: value, on_error="skip").evaluate(task(POINTS))
    assert statuses(outcome) == ["unreadable"] * 3


@pytest.mark.parametrize("batch", [False, True])
def test_an_objective_may_change_and_keep_its_argument_and_reuse_a_buffer(batch):
    kept, buffer = [], np.empty(3 if batch else 1)

    def objective(x):
        buffer[:] = x[..., 1]
        kept.append(x)
        x *= -1
        return buffer

    made, points = problem(objective, batch=batch), POINTS.copy()
    first = made.evaluate(task(points))
    made.evaluate(task(points / 2))
    assert first.fitness.tolist() == [1, 2, 3]
    assert points.tolist() == POINTS.tolist()
    assert np.vstack(kept)[:3].tolist() == (-POINTS).tolist()


def fragile(x):
    if (x[..., 0] == 0.5).any():
        raise KeyError("no mesh")
    return x[..., 1]


def test_an_exception_shows_the_point_and_only_the_users_frames():
    with pytest.raises(ObjectiveError) as caught:
        problem(fragile).evaluate(task(POINTS))
    message = str(caught.value)
    assert "x = [0.5, 2.0]" in message and 'raise KeyError("no mesh")' in message
    assert message.count('File "') == 1
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("batch", [False, True])
def test_a_skipped_exception_fails_only_its_own_point(batch):
    outcome = problem(fragile, batch=batch, on_error="skip").evaluate(task(POINTS))
    assert statuses(outcome) == ["ok", "exception", "ok"]
    assert outcome.fitness.tolist() == [1, math.inf, 3]
    assert "no mesh" in outcome.failure


def test_sys_exit_is_an_exception_but_an_interrupt_passes():
    with pytest.raises(ObjectiveError, match=r"sys.exit\(0\)"):
        problem(lambda x: sys.exit(0)).evaluate(task(POINTS))

    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem(interrupted, on_error="skip").evaluate(task(POINTS))


def test_stop_iteration_from_the_objective_does_not_end_a_batch_early():
    outcome = problem(lambda x: next(iter([])), on_error="skip").evaluate(task(POINTS))
    assert statuses(outcome) == ["exception"] * 3


@pytest.mark.parametrize(
    "shaped", [lambda v: v[:, None], lambda v: v[None], list, tuple, lambda v: v.astype(int)]
)
def test_batch_shapes_that_leave_no_doubt(shaped):
    assert problem(lambda x: shaped(x[:, 1]), batch=True).evaluate(
        task(POINTS)
    ).fitness.tolist() == [1, 2, 3]


@pytest.mark.parametrize("wrong", [np.sum, lambda x: x, lambda x: x.sum(axis=0), lambda x: []])
def test_a_wrong_batch_shape_stops_the_run_even_when_errors_are_skipped(wrong):
    with pytest.raises(ObjectiveError, match=r"batch of 3 points, not shape \(3,\)"):
        problem(wrong, batch=True, on_error="skip").evaluate(task(POINTS))


@pytest.mark.parametrize("batch", [False, True])
def test_named_variables_arrive_as_a_dict_before_args(batch):
    bounds = {"a": [0, 1], "n": {"low": 0, "high": 4, "integer": True}}
    made = problem(lambda v, k: k * v["a"] + v["n"], bounds=bounds, args=(100,), batch=batch)
    assert made.evaluate(task(POINTS)).fitness.tolist() == [26, 52, 78]


def test_one_pair_of_bounds_serves_every_value_of_a_guess():
    assert problem(np.sum, bounds=[(0, 1)], x0=[0.5, 0.25, 1]).starts[0].tolist() == [0.5, 0.25, 1]


def test_told_values_follow_the_same_rules():
    made = problem(None, external=True, maximize=True)
    assert made.score(task(POINTS), [1, None, math.inf]).fitness.tolist() == [
        -1,
        math.inf,
        math.inf,
    ]
    assert statuses(made.score(task(POINTS), np.array([1, None, 2]))) == ["ok", "nan", "ok"]
    with pytest.raises(InputError, match="batch of 3"):
        made.score(task(POINTS), [1, 2])


MODEL = """
from __future__ import annotations
import dataclasses, neighbour_of_model

@dataclasses.dataclass
class Part:
    size: float

def cost(x):
    import late_neighbour
    return Part(x[1]).size * neighbour_of_model.SCALE + late_neighbour.SHIFT

if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "neighbour_of_model.py").write_text("SCALE = 10")
    (tmp_path / "late_neighbour.py").write_text("SHIFT = 1")
    return tmp_path


@pytest.mark.parametrize("name", ["my modèle.py", "random.py"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_loads_with_its_neighbours(folder, name, encoding):
    (folder / name).write_text(MODEL, encoding, newline="\r\n")
    assert problem(f"{name}:cost", base=folder).evaluate(task(POINTS)).fitness.tolist() == [
        11,
        21,
        31,
    ]
    assert hasattr(sys.modules["random"], "shuffle")


@pytest.mark.parametrize("reference", ["{}.inner:cost", "{}/inner.py:cost"])
def test_a_module_in_a_package_may_import_relatively(folder, reference):
    package = folder / f"package_{len(reference)}"
    package.mkdir()
    (package / "__init__.py").write_text("SCALE = 2")
    (package / "inner.py").write_text("from . import SCALE\ndef cost(x): return SCALE * x[1]")
    made = problem(reference.format(package.name), base=folder)
    assert made.evaluate(task(POINTS)).fitness.tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        ("def cost(x): 1", "m.py:csot", "did you mean 'cost'"),
        ("cost = 3", "m.py:cost", "not a function"),
        ("", "m.py", "FILE.py:FUNCTION"),
        ("", "gone.py:cost", "does not exist"),
        ("", "no_such.module:cost", "no module 'no_such.module'"),
        ("import no_such_thing", "m.py:cost", r"(?s)line 1.*no_such_thing"),
        ("def cost(:", "m.py:cost", "SyntaxError"),
        ("import sys; sys.exit(0)", "m.py:cost", "__main__"),
    ],
)
def test_a_file_that_will_not_load_says_why(folder, source, reference, message):
    (folder / "m.py").write_text(source)
    with pytest.raises(InputError, match=message) as caught:
        problem(reference, base=folder)
    assert "loader.py" not in str(caught.value)


def test_the_fingerprint_follows_code_and_neighbours_but_not_comments(folder):
    def fingerprint(source):
        (folder / "m.py").write_text(source)
        return problem("m.py:cost", base=folder).fingerprint()

    first = fingerprint(MODEL)
    assert fingerprint("# a remark\n" + MODEL) == first
    assert fingerprint(MODEL.replace("x[1]", "x[0]")) != first
    (folder / "late_neighbour.py").write_text("SHIFT = 2")
    changed = [key for key, value in fingerprint(MODEL).items() if first[key] != value]
    assert changed == ["the objective's source late_neighbour.py"]


def test_the_fingerprint_of_a_callable_follows_its_constants_but_not_its_counters():
    def make(shift):
        calls, seen = 0, []

        def cost(x, scale=1):
            nonlocal calls
            calls += 1
            seen.append(x)
            return scale * (x[0] - shift)

        return cost

    used = make(1)
    used(POINTS[0])
    assert problem(used).fingerprint() == problem(make(1)).fingerprint()
    different = [
        problem(used),
        problem(make(2)),
        problem(functools.partial(used, scale=2)),
        problem(used, args=(np.ones(2),)),
        problem(used, args=(np.zeros(2),)),
        problem(used, maximize=True),
        problem(used, bounds=[(0, 1), (0, 5)]),
        problem(lambda x: x[0]),
        problem(lambda x: x[1]),
    ]
    assert len({repr(each.fingerprint()) for each in different}) == len(different)
