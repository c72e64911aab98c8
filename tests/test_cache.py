"""The disk cache of compiled solves."""

import dataclasses
import platform

import numpy as np
import pytest
from systems import oscillator

import jaxuq as jq
from jaxuq.execution import cache, xla
from jaxuq.execution.lanes import backend as lanes, machine
from jaxuq.execution.program import Program, Task
from jaxuq.propagation import flight, passes

PROBLEM = jq.load("strategic").replace(stations=jq.Stations(time=[5.0]))


@pytest.mark.parametrize(("backend", "module"), [("lanes", lanes), ("xla", xla)])
def test_it_is_used_and_survives_damage(backend, module, tmp_path, monkeypatch):
    problem = PROBLEM.replace(solver=jq.Solver(backend=backend))
    # Other tests' compiled solves stay in memory.
    monkeypatch.setattr(module, "compiled", module.compiled.__wrapped__)

    def fly(folder=tmp_path):
        monkeypatch.setenv("JAXUQ_CACHE", str(folder))
        return jq.propagate(problem, 4, track=(), outputs=()).at(5.0)["speed"]

    first = fly()
    (file,) = tmp_path.glob("*.solve")
    whole = file.read_bytes()
    file.write_bytes(whole[:2000] + bytes(100) + whole[2100:])
    np.testing.assert_array_equal(fly(), first)
    with monkeypatch.context() as patch:  # it was rebuilt
        patch.setattr(flight, "Pilot", None)  # tracing would now fail
        np.testing.assert_array_equal(fly(), first)
    if backend == "lanes":
        np.testing.assert_array_equal(fly(file / "cannot be a folder"), first)
        jq.propagate(oscillator(), 4, track=())
        assert len(list(tmp_path.glob("*.solve"))) == 1  # a user's code is not in the key


SHARED = (1, np.ones(2))


def builds(shared=SHARED, target="here"):
    """Whether the cache lacked this program."""
    made = []
    cache.cached(Program.of(Task(passes.states_pass, shared), ()), target, lambda: made.append(1))
    return bool(made)


def test_the_key_has_all_that_shapes_the_code_and_no_more(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXUQ_CACHE", str(tmp_path))
    assert builds()
    monkeypatch.setattr(platform, "node", lambda: "another host")
    assert not builds((1, np.zeros(2)))
    for other in [(True, np.ones(2)), (2, np.ones(2)), (1, np.ones(3)), [1, np.ones(2)]]:
        assert builds(other)
    assert builds(target="there")
    triple, cpu, features = machine.processor()
    changes = [
        (machine, "processor", lambda: (triple, cpu, features.replace("+", "-", 1))),
        (cache, "_versions", lambda: ["0.0"]),
        (cache, "_SOURCE", "edited"),
    ]
    for change in changes:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert builds()
    assert not builds()


def test_a_file_under_another_name_is_not_believed(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXUQ_CACHE", str(tmp_path))
    assert builds() and builds(target="there")
    one, other = tmp_path.glob("*.solve")
    other.write_bytes(one.read_bytes())
    assert [builds(), builds(target="there")].count(True) == 1


def test_nothing_of_a_users_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXUQ_CACHE", str(tmp_path))
    names = {"jq": jq}  # a class made by exec says that it is built in
    exec("class Air(jq.physics.ExponentialAtmosphere): pass", names)

    class Name(str):
        pass

    stage = dataclasses.replace(jq.physics.Parachute("main"), name=Name("main"))
    for shared in (names["Air"](1.0, 1.0), stage, np.sin):
        assert builds(shared) and builds(shared)
    assert builds(jq.physics.Parachute("main")) and not builds(jq.physics.Parachute("main"))
