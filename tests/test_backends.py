"""Flights on the two back ends: the choice, their agreement, and Ctrl-C."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import mapped, oscillator

import jaxuq as jq
from jaxuq.execution import driver
from jaxuq.execution.lanes import backend as lanes


def on(backend, problem):
    return problem.replace(solver=jq.Solver(problem.solver.tolerance, backend=backend))


def assert_agree(ours, theirs, tolerance):
    """Each array, against its largest size at each station."""
    np.testing.assert_array_equal(ours.status, theirs.status)
    for (path, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        a, b, name = np.asarray(a, float), np.asarray(b, float), jax.tree_util.keystr(path)
        np.testing.assert_array_equal(np.isnan(a), np.isnan(b), name)
        np.testing.assert_array_equal(np.isinf(a), np.isinf(b), name)
        a, b = (np.where(np.isfinite(x), x, 0.0) for x in (a, b))
        size = np.abs(b).max(axis=tuple(range(1, b.ndim)) or None, keepdims=True)
        assert (np.abs(a - b) <= tolerance * size + 1e-9).all(), name


QUICK = [("strategic", track) for track in ((), "density", "score", "jacobian")]
EVERY = [
    pytest.param(name, track, marks=() if (name, track) in QUICK else pytest.mark.slow)
    for name in ("strategic", "mars", "earth", "capsule")
    for track in ((), "density", "score", "jacobian")
]


@pytest.mark.parametrize("name, track", EVERY)
def test_built_in_scenarios_agree(name, track):
    ours, theirs = (jq.propagate(on(b, jq.load(name)), 24, track=track) for b in ("lanes", "xla"))
    assert (ours.backend, theirs.backend) == ("lanes", "xla")
    # Under a parachute rounding decides which steps are taken, so the two differ as two solves do.
    assert_agree(ours, theirs, 5e-3 if name == "capsule" else 1e-4)


@pytest.mark.parametrize("width, cores, groups", [(1, 1, 128), (2, 3, 1), (8, 2, 128), (16, 1, 2)])
def test_results_do_not_depend_on_lanes_threads_or_blocks(monkeypatch, width, cores, groups):
    problem = jq.load("strategic")
    usual = jq.propagate(problem, 301, track="jacobian")
    monkeypatch.setattr(lanes, "WIDTH", width)
    monkeypatch.setattr(driver, "cores", lambda: cores)
    monkeypatch.setattr(driver, "_MOST_GROUPS", groups)
    other = jq.propagate(problem, 301, track="jacobian")
    for a, b in zip(jax.tree.leaves(usual), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


def test_auto_takes_lanes_and_falls_back_by_itself():
    assert jq.propagate(oscillator(), 4).backend == "lanes"
    problem = mapped(lambda s: {"y": jnp.sort(jnp.stack([s["a"], 0.0]))[1]}, a=jq.Normal(0.0, 1.0))
    flown = jq.propagate(problem, 8, track=())
    assert flown.backend == "xla"
    np.testing.assert_array_equal(flown.at(1.0)["y"], np.maximum(flown.inputs["a"], 0))
    assert jq.propagate(problem, 8, track=(), outputs=()).backend == "lanes"
    with pytest.raises(jq.JaxuqError, match="lacks the primitive 'sort'"):
        jq.propagate(on("lanes", problem), 8, track=())


def test_under_jit_auto_is_xla_and_lanes_are_refused():
    def fly(backend, k):
        return jq.propagate(on(backend, oscillator(k=k)), 4, track=())

    with jax.enable_x64():
        assert jax.jit(fly, static_argnums=0)("auto", 2.0).backend == "xla"
        with pytest.raises(jq.JaxuqError, match="cannot run under jit"):
            jax.jit(fly, static_argnums=0)("lanes", 2.0)
    with pytest.raises(jq.JaxuqError, match="Did you mean 'lanes'"):
        jq.Solver(backend="lane")


def test_the_scenario_key_chooses_and_a_saved_result_remembers(write, tmp_path):
    text = jq.load("strategic")._sources[0][1]
    for backend in ("xla", "lanes"):
        problem = jq.load(write(f'{text}\n[solver]\nbackend = "{backend}"\n'))
        result = jq.reconstruct(jq.propagate(problem, 8, track=()), "histogram")
        jq.save_result(result, tmp_path / "result.nc")
        assert jq.load_result(tmp_path / "result.nc").ensemble.backend == backend


def test_a_thousand_stations():
    times = np.linspace(0, 20, 1000)
    problem = oscillator().replace(stations=jq.Stations(time=times))
    ours, theirs = (jq.propagate(on(b, problem), 5, track="jacobian") for b in ("lanes", "xla"))
    assert_agree(ours, theirs, 1e-7)


ENDLESS = """
import jax, jaxuq as jq, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test worker may ignore it
class Stuck(jq.AbstractDynamics):
    states = ("x",)
    def rates(self, t, s):
        return {"x": jax.lax.while_loop(lambda a: a > 0, lambda a: a + 1, s["a"])}
problem = jq.Problem(Stuck(), {"x": 0.0, "a": jq.Normal(0.0, 1.0)}, jq.Stations(time=[1.0]))
jq.propagate(problem, {"a": [-1.0]}, track=())
try:
    print("flying", flush=True)
    jq.propagate(problem, {"a": [-1.0, 1.0]}, track=())
except KeyboardInterrupt:
    print(jq.propagate(problem, {"a": [-2.0]}, track=()).at(1.0)["x"].round(9))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_ends_an_endless_loop_and_the_process_goes_on():
    command = [sys.executable, "-c", ENDLESS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "flying\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "[-2.]\n"  # an exit waits for all threads
        finally:
            process.kill()
