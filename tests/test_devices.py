"""Several devices, several processes, CUDA lowering and the disk cache."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from systems import oscillator

import jaxuq as jq
from jaxuq.propagation import compilation, core, prepare

FLY = """
import jaxuq as jq, numpy as np, systems
def fly(seed=0):
    return jq.propagate(systems.oscillator(), 1001, seed=seed, track=()).at(2.0)["x"]
"""


def start(code, *arguments, **environment):
    command = [sys.executable, "-c", FLY + code, *map(str, arguments)]
    folder = Path(__file__).parent
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


def alone():
    return jq.propagate(oscillator(), 1001, track=()).at(2.0)["x"]


def test_several_devices(tmp_path):
    code = """
import sys
from jaxuq.propagation import compilation
np.save(sys.argv[1], fly())
assert compilation.compile_pass.cache_info().misses == 3
"""
    process = start(code, tmp_path / "x.npy", JAX_NUM_CPU_DEVICES="3")
    assert process.wait(120) == 0, process.stderr.read()
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), alone())


def test_two_processes_agree_and_one_that_dies_is_noticed(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = """
import jax, os, sys
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
options = {"coordinator_bind_address": address, "heartbeat_timeout_seconds": 20}
jax.distributed.initialize(address, 2, rank, **options)
np.save(f"{folder}/{rank}.npy", fly())
try:
    fly(seed=rank)
except jq.JaxuqError as error:
    print(error, file=sys.stderr, flush=True)
if rank:
    os._exit(9)
fly()
"""
    processes = [start(code, address, rank, tmp_path) for rank in (0, 1)]
    try:
        log = processes[0].communicate(timeout=150)[1]
    finally:
        for process in processes:
            process.kill()
    assert processes[0].returncode != 0
    assert "the same problem, samples and seed" in log
    assert "Another process died" in log
    for rank in (0, 1):
        np.testing.assert_array_equal(np.load(tmp_path / f"{rank}.npy"), alone())


@pytest.mark.parametrize("solve", [core.jacobian_pass, core.trace_pass, core.determinant_pass])
def test_the_solve_lowers_for_cuda(solve):
    with jax.enable_x64():
        problem = prepare.in_float64(jq.load("strategic"))
        inputs = prepare.draw(problem, problem.joint(), 8, 0, "sobol")
        block = prepare.make_block(problem, problem.joint(), inputs, frozenset({"density"}))
        course = prepare.make_course(problem, inputs, ())
        function = jax.jit(lambda: jax.tree.leaves(solve(course, block, 0)))
        text = jax.export.export(function, platforms=["cuda"])().mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # a host callback or a CPU library would be one


def test_the_disk_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    problem = jq.load("strategic").replace(stations=jq.Stations(time=[5.0]))

    def fly(folder):
        monkeypatch.setenv("JAXUQ_CACHE", str(folder))
        compilation.compile_pass.cache_clear()
        return jq.propagate(problem, 4, track=(), outputs=()).at(5.0)["speed"]

    first = fly(tmp_path)
    (file,) = tmp_path.glob("*.solve")
    with monkeypatch.context() as patch:
        patch.setattr(core, "Pilot", None)  # tracing would now fail
        np.testing.assert_array_equal(fly(tmp_path), first)
    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    np.testing.assert_array_equal(fly(tmp_path), first)
    np.testing.assert_array_equal(fly(file / "cannot be a folder"), first)
    jq.propagate(oscillator(), 4, track=())
    assert len(list(tmp_path.glob("*.solve"))) == 1  # a user's code is not in the key
