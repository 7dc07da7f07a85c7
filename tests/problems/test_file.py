"""The problem file, flags over it, and rebuilding a stored problem."""

import json
import sys

import numpy as np
import pytest
from records import task

from mpiswarm.errors import InputError
from mpiswarm.problems.file import override, read_problem_file
from mpiswarm.problems.problem import build

FILE = """
objective = "model.py:cost"
args = [2]
maximize = true
steps = 5
output = "out.h5"
x0 = { "größe" = 1, kind = "b" }

[variables]
"größe" = { low = 1e-3, high = 1, log = true }
kind = ["a", "b"]
seed = { value = 3 }

[constraints]
small = { function = "model.py:size", low = -inf, high = 0.25 }

[options]
on_error = "skip"
"""
MODEL = "def cost(v, k): return k * v['größe'] + v['seed']\ndef size(v): return v['größe']"


@pytest.fixture
def path(tmp_path, monkeypatch):
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL, "utf-8")
    (folder / "p.toml").write_text(FILE, "utf-16", newline="\r\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return (folder / "p.toml").relative_to(tmp_path)


def at_guess(problem):
    outcome = problem.evaluate(task(problem.space.decode(problem.starts)))
    return outcome.fitness[0], outcome.violation[0]


def test_paths_start_from_the_file(path):
    spec, run = read_problem_file(path)
    output = str(path.absolute().with_name("out.h5"))
    assert run == {"steps": 5, "output": output, "options": {"on_error": "skip"}}
    assert at_guess(build(spec)) == (-5, 0.75)


def test_a_stored_problem_rebuilds_from_anywhere(path, monkeypatch):
    problem = build(read_problem_file(path)[0])
    stored = json.dumps(problem.describe(), sort_keys=True, allow_nan=False)
    monkeypatch.chdir("/")
    again = build(json.loads(stored))
    assert again.fingerprint() == problem.fingerprint()
    assert (again.space.names, at_guess(again)) == (("größe", "kind", "seed"), (-5, 0.75))


def test_python_objects_are_not_stored(path):
    for more in ({"objective": np.sum}, {"args": (np.ones(2),)}):
        stored = build(read_problem_file(path)[0] | more).describe()
        with pytest.raises(InputError, match="resume it from Python"):
            build(json.loads(json.dumps(stored)))


def test_flags_win_and_their_paths_start_from_the_working_directory(path, tmp_path):
    (tmp_path / "model.py").write_text("def cost(v, k): return 40")
    flags = {"objective": "model.py:cost", "maximize": False, "bounds": ["0.5:8"], "dim": None}
    problem = build(override(read_problem_file(path)[0], flags))
    assert at_guess(problem) == (40, 0.75)
    assert np.exp([problem.space.low[0], problem.space.high[0]]) == pytest.approx([0.5, 8])


def test_a_flag_replaces_another_kind_of_objective():
    spec = {"command": "sim {*}", "timeout": 5, "bounds": [[0, 1]] * 3}
    problem = build(override(spec, {"function": "Sphere", "bounds": ["-2:2"]}))
    assert problem.builtin is not None
    assert problem.space.high.tolist() == [2] * 3


def test_the_kernel_takes_a_builtin_only_when_nothing_else_is_asked():
    assert build({}).space.dim == 100
    assert build(override({}, {"bounds": ["0:1"], "dim": 3})).builtin is not None
    for more in ({"maximize": True}, {"integrality": True}, {"bounds": [(1, 1), (0, 2)]}):
        problem = build({"function": "sphere", "dim": 2, **more})
        assert problem.builtin is None
        assert abs(problem.evaluate(task(np.array([[1.0, 2.0]]))).fitness[0]) == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("maximise = true", "did you mean 'maximize'"),
        ("[variable]\na = 1", "did you mean 'variables'"),
        ("on_error = 'skip'", r"belongs under \[options\]"),
        ("[variables]\na = [0, 1]\nsteps = 9", r"steps stands under \[variables\]"),
        ("[options]\nmethod = 'pso'", "above the first"),
        ("base = '/'", "unknown key 'base'"),
        ("[variables]\na = [0, 1]", "nothing to optimise"),
        ("command = 'true'", "needs bounds"),
        ("command = 'true'\nfunction = 'sphere'", "not both"),
        ("function = 'sphere'\ntimeout = 1", "only to a Python objective or a command"),
        ("function = 'spere'", "did you mean 'sphere'"),
        ("function = 'm.py:f'", "as objective"),
        ("objective = 'cost'", "FILE.py:cost"),
        ("function = 'sphere'\ndim = 2.5", "whole number"),
        ("function = 'sphere'\nmaximize = 'no'", "true or false"),
        ("function = 'fm-sound'\ndim = 2", "6 variables"),
    ],
)
def test_mistakes_in_the_file(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        build(read_problem_file(tmp_path / "p.toml")[0])


@pytest.mark.parametrize("text", ["5", "1:2:3", "a:b", "0,1", ":"])
def test_bad_bounds_flags(text):
    with pytest.raises(InputError, match="LOW:HIGH"):
        override({}, {"bounds": [text]})


@pytest.mark.parametrize("name", ["x0", "residuals", "noisy", "asynchronous"])
def test_a_fixed_variable_may_have_the_name_of_a_later_key(tmp_path, name):
    (tmp_path / "run.toml").write_text(f'function = "sphere"\n[variables]\n{name} = 1\n')
    assert read_problem_file(tmp_path / "run.toml")[0]["variables"] == {name: 1}
