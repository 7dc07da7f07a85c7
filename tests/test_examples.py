"""The problems in examples/, run as their README says."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

EXAMPLES = Path(__file__).parent.parent / "examples"


def solve(cli, name, *flags, ranks=0):
    return json.loads(cli("run", str(name), "--json", *flags, ranks=ranks).stdout)


def test_the_kinetics_fit_reaches_the_least_squares_optimum(cli):
    result = solve(cli, EXAMPLES / "kinetics/problem.toml", "--seed", "1")
    # The model is linear, so the matrix exponential checks the example's integrator.
    k1, k2, k3, k4, k5 = result["x"]
    rates = np.zeros((5, 5))
    rates[:3, 0], rates[2:, 2], rates[[2, 4], 4] = (-k1 - k2, k1, k2), (-k3 - k4, k3, k4), (k5, -k5)
    data = np.loadtxt(EXAMPLES / "kinetics/measured.csv", delimiter=",", skiprows=1)
    exact = sum(np.sum((100 * linalg.expm(rates * t)[:, 0] - seen) ** 2) for t, *seen in data)
    assert result["fun"] == pytest.approx(exact, rel=1e-4)
    assert result["fun"] == pytest.approx(19.872, rel=1e-3)


def test_the_pressure_vessel_comes_within_one_per_cent_in_most_seeds(cli):
    path = EXAMPLES / "pressure_vessel/problem.toml"
    results = [solve(cli, path, "--seed", str(seed)) for seed in range(5)]
    for result in results:
        shell, head, radius, length = result["x"]
        assert (shell % 1, head % 1) == (0, 0)
        assert shell / 16 >= 0.0193 * radius - 1e-12 and head / 16 >= 0.00954 * radius - 1e-12
        assert np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3 >= 1296000 - 1e-8
        assert result["fun"] > 6059.714
    assert sum(result["fun"] < 1.01 * 6059.71 for result in results) >= 3


def lightest_aluminium_beam():
    """The deflection falls as the cube of the heights, which leaves only their ratio to find."""

    def mass(taper):
        bending = integrate.quad(lambda s: s**2 / (taper + (1 - taper) * s) ** 3, 0, 1)[0]
        root = (12 * 2000 * bending / (70e9 * 0.03 * 0.005)) ** (1 / 3)
        return 2700 * 0.03 * root * (1 + taper) / 2

    return optimize.minimize_scalar(mass, bounds=(0.05, 1)).fun


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_compiled_beam_model_is_driven_through_its_template(cli, tmp_path):
    folder = shutil.copytree(EXAMPLES / "beam", tmp_path / "ma poutre é")
    subprocess.run(["cc", "-O2", "-o", "beam", "beam.c"], cwd=folder, check=True)
    result = solve(cli, "ma poutre é/problem.toml", "--seed", "1", ranks=2)
    assert result["variables"]["material"] == "aluminium"
    assert 0.9999 < result["fun"] / lightest_aluminium_beam() < 1.02


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_filters_parts_are_found_from_its_response(cli):
    result = solve(cli, EXAMPLES / "filter/problem.toml", "--seed", "1")
    assert result["x"] == pytest.approx([47e-6, 3.3, 8e-12, 10e-9], rel=0.15)
    assert result["fun"] < 33  # the noise, in its own standard deviations, at 33 frequencies


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_bracket_agrees_with_beam_theory(cli):
    result = solve(cli, EXAMPLES / "bracket/problem.toml", "--seed", "1", "--max-evals", "120")
    # With the sag at its limit, each step's depth goes as the fourth root of its part in the sag.
    parts = 4 * 2000 * np.diff(np.arange(0, 401, 100) ** 3) / (210e3 * 8)
    depths = parts**0.25 * (np.sum(parts**0.25) / 2) ** (1 / 3)
    assert result["fun"] == pytest.approx(7.85e-6 * 8 * 100 * depths.sum(), rel=0.04)
    assert result["outputs"]["sag"] == pytest.approx(2, abs=1e-3)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_bracket_trades_mass_against_sag(cli):
    flags = "--seed=1", "--max-evals=64", "--workers=2"
    mass, sag = np.transpose(solve(cli, EXAMPLES / "bracket/trade-off.toml", *flags)["pareto_f"])
    assert len(mass) > 4 and (np.diff(mass) > 0).all() and (np.diff(sag) < 0).all()
