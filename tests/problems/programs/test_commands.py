"""Real programs as objectives."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from records import task

from mpiswarm.errors import InputError, RunError
from mpiswarm.evaluations import STATUS
from mpiswarm.problems.problem import build
from mpiswarm.problems.programs import excerpt
from mpiswarm.problems.programs.scratch import KEPT

POINT = np.array([[0.1 + 0.2, -1e-7]])


@pytest.fixture
def base(tmp_path, monkeypatch):
    """The problem's folder. No scratch directory may outlive a test."""
    for name in ("mes modèles", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    yield tmp_path / "mes modèles"
    assert not list((tmp_path / "temporary").iterdir())


def spec(base, script, command="./sim {x0} {x1}", **more):
    (base / "sim").write_text(f"#!/bin/sh\n{script}\n")
    (base / "sim").chmod(0o755)
    where = {"base": str(base), "run": (str(base / "run"), "id")}
    return {"command": command, "bounds": [(-1, 1)] * 2, **where, **more}


def run(*arguments, **more):
    return build(spec(*arguments, **more)).evaluate(task(POINT))


def soon(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def gone(pid_file):
    pid = int(pid_file.read_text())
    try:
        os.kill(pid, 0)
        return sys.platform == "linux" and ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return True


@pytest.mark.parametrize(
    "command", ["./sim {x0} {x1}", "sim {*}", "sh sim {x0} {x1}", ["sh", "./sim", "{x0}", "{x1}"]]
)
def test_values_go_in_and_come_out_at_full_precision(base, command):
    outcome = run(base, 'echo "$1" "$2"', command, constraints={"equals": 0}, tolerance=0)
    assert (outcome.fitness[0], outcome.violation[0]) == (0.1 + 0.2, 1e-7)


def test_values_never_meet_a_shell(base):
    nasty = f"a b; touch '{base}/hit' $(id) *"
    more = {"bounds": {"word": [nasty, "other"]}}
    outcome = build(spec(base, 'echo "${#1}"', "./sim {word}", **more)).evaluate(
        task(np.zeros((1, 1)))
    )
    assert outcome.fitness[0] in (len(nasty), len(nasty.encode()))
    assert not (base / "hit").exists()


def test_relative_files_and_folders_mean_what_the_user_meant(base):
    (base / "data").mkdir()
    for name in ("a.txt", "data/b.txt", "../c.txt"):
        (base / name).write_text("1")
    script = 'test "$3" = data && cat "$1" "${2#--in=}" "$3/b.txt" "$4"'
    assert run(base, script, "./sim a.txt --in=data/b.txt data ../c.txt {*}").fitness[0] == 1111


def test_a_category_can_choose_a_file(base):
    (base / "fine.msh").write_text("8")
    made = build(spec(base, 'cat "$1"', "./sim {mesh}.msh", bounds={"mesh": ["fine", "coarse"]}))
    assert made.evaluate(task(np.zeros((1, 1)))).fitness[0] == 8


def test_each_point_has_a_fresh_directory_no_stdin_and_the_given_environment(base):
    script = 'cat; test -z "$(ls -A)" -a -z "$HOME" && touch mine && echo "$GIVEN"'
    made = build(spec(base, script), {"PATH": os.environ["PATH"], "GIVEN": "6"})
    assert made.evaluate(task(np.zeros((2, 2)))).fitness.tolist() == [6, 6]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_templates_files_stdin_and_a_result_file(base, encoding):
    (base / "deck.in.template").write_text("# in °C\nf = {x0}\n{x1}\n", encoding, newline="\r\n")
    (base / "g.txt").write_text("g = 3\n")
    (base / "deck.in").write_text("f = 99")  # left by a run by hand, as is the old result
    (base / "out").mkdir()
    (base / "out/r.txt").write_text("f = 99")
    outcome = run(
        base,
        'cmp "$1" - && cat "$1" g.txt > "$2" && echo spoilt > g.txt',
        "./sim deck.in out/r.txt",
        templates=["deck.in.template"],
        files="g.txt",
        stdin="deck.in",
        result_file="out/r.txt",
        pattern="^f =",
        constraints={"g": {"pattern": "^g =", "high": 1}},
    )
    assert (outcome.fitness[0], outcome.violation[0]) == (0.1 + 0.2, 2)
    assert (base / "g.txt").read_text() + (base / "out/r.txt").read_text() == "g = 3\nf = 99"


@pytest.mark.parametrize(
    ("script", "more", "status", "message"),
    [
        ("echo 1; exit 3", {}, "crashed", "status 3"),
        ("kill -SEGV $$", {}, "crashed", "signal 11"),
        ("echo done", {}, "unreadable", "'done'"),
        ("echo 1", {"result_file": "r"}, "unreadable", "no such file"),
        ("mkfifo r", {"result_file": "r"}, "unreadable", "no such file"),
        ("echo NaN", {}, "nan", "NaN"),
        ("echo -inf", {}, "inf", "-inf"),
        ("echo 1; sleep 60", {"timeout": 0.5}, "timeout", "0.5 s"),
    ],
)
def test_a_failure_keeps_its_directory_and_says_where(base, script, more, status, message):
    outcome = run(base, f"echo step 7; printf 'bad \\377mesh' >&2; touch log; {script}", **more)
    assert (STATUS[outcome.status[0]], outcome.fitness[0]) == (status, np.inf)
    for part in (
        message,
        "0.30000000000000004",
        "stdout: step 7",
        "mesh",
        str(base / "run.failures/1"),
    ):
        assert part in outcome.failure
    assert (base / "run.failures/1/stderr.txt").read_bytes() == b"bad \xffmesh"
    assert (base / "run.failures/1/log").exists()


@pytest.mark.parametrize("ending", ["exit 0", "exit 1", "sleep 60"])
def test_a_failure_names_every_pattern_that_did_not_match(base, ending):
    limits = [{"pattern": name, "high": 1} for name in ("drag =", "lift =")]
    script = f"echo drag = 1; {ending}"
    lines = run(base, script, pattern="mass =", constraints=limits, timeout=0.5).failure.split("\n")
    assert lines[1:-1] == [
        "no line matches the pattern 'mass ='",
        "no line matches the pattern 'lift ='",
        "  stdout: drag = 1",
        "  stderr is empty",
    ]


@pytest.mark.parametrize("pattern", ["mass =", r"mass = (\S+)"])
@pytest.mark.parametrize("number", ["*****", "1,5"])
def test_a_match_that_holds_no_number_is_quoted_with_its_pattern(base, pattern, number):
    failure = run(base, f"echo 'mass = {number}'; seq 20", pattern=pattern).failure
    assert f"'{pattern}'" in failure and f"mass = {number}" in failure


@pytest.mark.parametrize("status", [0, 1])
def test_a_failure_quotes_the_result_file_too(base, status):
    script = f"echo out; echo err >&2; (seq 50000; echo diverged) > r.dat; exit {status}"
    failure = run(base, script, result_file="r.dat", pattern="mass").failure
    assert "  stdout: out\n  stderr: err\n  r.dat: 4999" in failure
    assert "  r.dat: 50000\n  r.dat: diverged\n" in failure
    assert failure.count("r.dat:") == excerpt.LINES


@pytest.mark.parametrize("before", [0, 30_000])
@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "Größe"),
        *((each, "сетка") for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
    ],
)
def test_quoted_output_is_read_in_the_programs_encoding(base, encoding, word, before):
    (base / "said").write_bytes((f"{word}\r\n" * before + f"{word} 9\r\n\r\n").encode(encoding))
    script = 'cat "$1"; cat "$1" >&2; cp "$1" r; exit 1'
    failure = run(base, script, "./sim said {*}", result_file="r").failure
    for source in ("stdout", "stderr", "r"):
        assert f"  {source}: {word} 9\n" in failure


def test_quoted_output_cannot_steer_or_flood_a_terminal():
    said = "\x1b[31mred\x1b[0m\n\x1b]0;title\a\x9b2J\u202e\b\n\0\0\nhead" + "-" * 9000 + "tail"
    lines = excerpt.of_stream("it", said.encode() + "é".encode()[:1])
    assert len(lines) == 3 and all(line.isprintable() and len(line) < 250 for line in lines)
    assert lines[0] == "  it: red"
    assert lines[2].startswith("  it: head") and lines[2].endswith("tail")


def test_ranks_share_the_few_kept_failures_and_leave_an_earlier_runs_alone(base):
    (base / "run.failures/1").mkdir(parents=True)
    os.utime(base / "run.failures/1", (0, 0))
    for rank in [build(spec(base, "exit 1")) for _ in range(3)]:
        assert str(base / "run.failures") in rank.evaluate(task(np.zeros((3, 2)))).failure
    assert len(list((base / "run.failures").iterdir())) == 1 + KEPT


def test_a_timeout_ends_even_children_that_ignore_sigterm(base):
    outcome = run(base, f"trap '' TERM; sleep 60 & echo $! > '{base}/pid'; wait", timeout=0.5)
    assert STATUS[outcome.status[0]] == "timeout"
    assert soon(lambda: gone(base / "pid"))


@pytest.mark.skipif(sys.platform != "linux", reason="sessions are listed through /proc")
def test_a_timeout_ends_children_in_other_process_groups(base):
    run(base, f"bash -c 'set -m; sleep 60 & echo $! > \"{base}/pid\"; wait'", timeout=0.5)
    assert soon(lambda: gone(base / "pid"))


@pytest.mark.parametrize("lingerer", ["sleep 60", "yes >&2"])
def test_a_grandchild_that_holds_the_pipes_is_not_waited_for(base, lingerer):
    assert run(base, f"{lingerer} & echo $! > '{base}/pid'; echo 5", timeout=30).fitness[0] == 5
    assert soon(lambda: gone(base / "pid"))


def test_an_interruption_ends_the_program_and_passes(base):
    def poll():
        if (base / "pid").exists():
            raise KeyboardInterrupt

    made = build(spec(base, f"sleep 60 & echo $! > p; mv p '{base}/pid'; wait"))
    with pytest.raises(KeyboardInterrupt):
        made.evaluate(task(POINT), poll)
    assert soon(lambda: gone(base / "pid"))
    assert not (base / "run.failures").exists()


def test_a_killed_rank_leaves_no_program_and_no_directory(base):
    given = spec(base, f"sleep 0.2; sleep 60 & echo $! > p; mv p '{base}/pid'; wait")
    code = f"import numpy, mpiswarm.problems.problem as p; p.build({given!r})"
    environment = os.environ | {"TMPDIR": tempfile.gettempdir()}
    argv = [sys.executable, "-c", code + ".evaluate(p.Task(numpy.zeros((1, 2)), [0], [0], 1))"]
    with subprocess.Popen(argv, env=environment) as rank:
        started = soon((base / "pid").exists)
        rank.send_signal(signal.SIGKILL)
    assert started
    assert soon(lambda: gone(base / "pid") and not os.listdir(tempfile.gettempdir()))


@pytest.mark.parametrize("flood", ["yes step", "cat /dev/zero"])
def test_floods_of_output_fill_neither_memory_nor_disk(base, flood):
    script = f"echo go; {flood} | head -c 100000000 | tee /dev/stderr; echo; echo nan"
    tracemalloc.start()
    outcome = run(base, script)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert STATUS[outcome.status[0]] == "nan"
    assert peak < 8e6 and len(outcome.failure) < 2000
    assert sum(file.stat().st_size for file in (base / "run.failures/1").iterdir()) < 2e5


@pytest.mark.parametrize(
    ("command", "more", "message"),
    [
        ("./gone {x0}", {}, "no program './gone'"),
        ("A=1 ./sim {x0}", {}, "start with env"),
        ("./sim {x0} | tail -1", {}, "not run by a shell"),
        ("./sim {x0} >out", {}, "not run by a shell"),
        ("./sim '{x0}", {}, "no closing quotation"),
        ("./sim {x1} {x2}", {}, "the variables are x0, x1"),
        ("./sim {x0} {speed}", {}, "never given x1"),
        ("./sim {*}", {"timeout": 0}, "above 0"),
        ("./sim {*}", {"pattern": "f = ("}, "not a regular expression"),
        ("./sim {*}", {"result_file": "../r"}, "would share"),
        ("./sim {*}", {"templates": {"/deck": "sim"}}, "would share"),
        ("./sim {*}", {"templates": "gone"}, "does not exist"),
        ("./sim {*}", {"stdin": "deck"}, "not among"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(base, command, more, message):
    with pytest.raises(InputError, match=message):
        build(spec(base, "", command, **more))


def test_an_unused_variable_is_noted(base):
    assert "never given x1" in build(spec(base, "", "./sim '|' {x0}")).notes[0]
    assert build(spec(base, "")).notes == []


@pytest.mark.parametrize(
    ("content", "message"), [(b"echo 1\n", "#! line"), (b"#!/bin/sh\r\necho 1\r\n", "Windows")]
)
def test_a_script_that_cannot_start_stops_the_run(base, content, message):
    made = build(spec(base, ""))
    (base / "sim").write_bytes(content)
    with pytest.raises(RunError, match=message):
        made.evaluate(task(POINT))


def test_the_fingerprint_follows_the_program_its_data_and_its_templates(base):
    def fingerprint(script="", deck="{*}", data="1"):
        (base / "deck").write_text(deck)
        (base / "data").write_text(data)
        return build(spec(base, script, "sh sim data", templates="deck")).fingerprint()

    first = fingerprint()
    assert fingerprint() == first
    for change, name in [("script", "file sim"), ("deck", "template deck"), ("data", "file data")]:
        (changed,) = {key for key, _ in fingerprint(**{change: "{*} "}).items() - first.items()}
        assert changed.endswith(name)


def test_what_would_take_for_ever_is_refused_or_passed_over(base):
    (base / "deck.template").write_text("{*:.3f}" * 3000)
    wide = {"bounds": [(0, 1)] * 5000, "base": base}
    with pytest.raises(InputError, match="over 10,000,000 values"):
        build({"command": "true", "templates": "deck.template", **wide})
    with pytest.raises(InputError, match="over 131,072 characters"):
        build({"command": "true " + "a" * 10**6, **wide})
    strays = "".join(f"{{other{n}}}" for n in range(1000))
    (base / "deck.template").write_text("{*}{x0:" + "." * 10**5 + "!}" + strays)
    assert build({"command": "true", "templates": "deck.template", **wide}).notes == []
