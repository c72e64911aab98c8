"""Several devices, several processes and CUDA lowering."""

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
from jaxuq.execution import xla
from jaxuq.propagation import passes
from jaxuq.propagation.course import make_course
from jaxuq.propagation.inputs import Sampling, in_float64

FLY = """
import jaxuq as jq, numpy as np, systems
def fly(seed=0, backend="auto"):
    problem = systems.oscillator().replace(solver=jq.Solver(backend=backend))
    return jq.propagate(problem, 1001, seed=seed, track=()).at(2.0)["x"]
"""


def start(code, *arguments, **environment):
    command = [sys.executable, "-c", FLY + code, *map(str, arguments)]
    folder = Path(__file__).parent
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


def alone(backend="auto"):
    problem = oscillator().replace(solver=jq.Solver(backend=backend))
    return jq.propagate(problem, 1001, track=()).at(2.0)["x"]


def test_several_devices(tmp_path):
    code = """
import sys
from jaxuq.execution import xla
np.save(sys.argv[1], fly(backend="xla"))
assert xla.compiled.cache_info().misses == 3
"""
    process = start(code, tmp_path / "x.npy", JAX_NUM_CPU_DEVICES="3")
    assert process.wait(120) == 0, process.stderr.read()
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), alone("xla"))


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
plain = systems.oscillator()
others = [  # each has the same sums of sizes
    (plain, {"x": [1.0, 2.0][:: 1 - 2 * rank], "v": [0.0, 0.0]}),
    (plain.replace(inputs={"k": 2.0 - 4 * rank}), 8),
    (plain.replace(inputs={"k": 2.0 + 1e-8 * rank}), 8),
    (systems.mapped(lambda s: {"y": s["u"] + rank}, u=jq.Normal(0, 1)), 8),
]
for problem, samples in others:
    try:
        jq.propagate(problem, samples, track=())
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
    assert log.count("the same problem, samples and seed") == 4
    assert "Another process died" in log
    for rank in (0, 1):
        np.testing.assert_array_equal(np.load(tmp_path / f"{rank}.npy"), alone())


@pytest.mark.parametrize(
    "solve", [passes.jacobian_pass, passes.trace_pass, passes.determinant_pass]
)
def test_the_solve_lowers_for_cuda(solve):
    with jax.enable_x64():
        problem = in_float64(jq.load("strategic"))
        block = Sampling(problem, 8).block(frozenset({"density"}))
        course = make_course(problem, block.inputs, ())
        function = jax.jit(lambda: jax.tree.leaves(solve(course, block, xla.TRANSFORMS)))
        text = jax.export.export(function, platforms=["cuda"])().mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # a host callback or a CPU library would be one
