"""The lanes do what their specification says, and enumeration works at every width."""

import os
import pickle
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import knapsack, qubo, ternary
from fabriqp.compiled import lanes
from fabriqp.compiled.jit import kernel
from fabriqp.compiled.lanes import WIDTH, bits, clamp, count, every, gather, load, numbered, picks, store
from fabriqp.compiled.structs import Struct, singles
from fabriqp.engines.sphere.method import SphereMethod

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


class _Words(Struct):
    n: int
    words: np.ndarray = singles("n")


def _exercise(it):
    a, b = load(it.words, 1), load(it.words, 20)
    mixed = lanes.where(
        a < b, lanes.nearest(a * b) - lanes.magnitude(a), numbered(3) + lanes.spread(it.words, 0)
    )
    chosen = bits((a <= b + every(1.0)) & (every(-2.0) < b))
    store(it.words, 40, gather(clamp(mixed, every(-4.0), every(9.0)), picks(chosen)))
    return count(chosen)


def test_the_vector_code_agrees_with_its_specification():
    compiled, counts = kernel(_exercise), set()
    for seed in range(300):
        ours, plain = _Words(n=56), _Words(n=56)
        ours.words[:] = plain.words[:] = np.random.default_rng(seed).integers(-200, 200, 56) / 64
        counts.add(kept := compiled(ours))
        assert kept == _exercise(plain) and (ours.words[: 40 + kept] == plain.words[: 40 + kept]).all()
    assert len(counts) > WIDTH / 2


#: Takes the width from these features, whatever the processor, and then leaves numba as it was.
_WITH_FEATURES = """
import numba
numba.config.CPU_FEATURES = {features!r}
from fabriqp.compiled import lanes
numba.config.CPU_FEATURES = None
"""
_SOLVE = """
import numpy as np
from fabriqp.engines.job import Job
import pickle, sys
for method, best in pickle.load(sys.stdin.buffer):
    outcome = Job(method, method.everything(), np.inf, 1e3, 10**9, 10**9).run()
    assert not len(outcome.rest.bound) and abs(outcome.leaves.bound.min() - best) < 1e-7, (outcome, best)
print(lanes.WIDTH)
"""
_ASSEMBLE = """
from llvmlite import binding
from fabriqp.compiled import internals, routines
from fabriqp.enumeration.levels import descend
*arguments, result = routines._annotated_types(descend)
library = internals.Translation(descend, tuple(arguments), result)._result.library
with numba.core.compiler_lock.global_compiler_lock:
    library.finalize()
module = binding.parse_assembly(library.get_llvm_str())
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
machine = binding.Target.from_triple({triple!r}).create_target_machine(features={features!r})
module.triple, module.data_layout = {triple!r}, str(machine.target_data)
print(machine.emit_assembly(module))
"""


def run(script, folder, given=b""):
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "FABRIQP_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", script], input=given, capture_output=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.parametrize("width", sorted({4, 8, 16} - {WIDTH}))
def test_enumeration_finds_the_same_optima_at_other_widths(width, tmp_path):
    """Four lanes on x86 permute bytes, as NEON does. Lanes that the processor lacks are moved one by one."""
    cases, rng = [], np.random.default_rng(0)
    for problem in (ternary(rng, 30), qubo(rng, 40), knapsack(rng, 30, 3)):
        with fabriqp.Solver(problem, engine="nnls", rel_gap=0, seed_with="none") as solver:
            best = solver.solve().objective
            solver.solve(node_limit=1)
            cases.append((SphereMethod(solver._search), best))
    script = _WITH_FEATURES.format(features={4: "+ssse3", 8: "+avx2", 16: "+avx512f"}[width])
    if width > WIDTH or platform.machine() != "x86_64":
        script += "lanes._PERMUTE = None\n"
    assert run(script + _SOLVE, tmp_path, pickle.dumps(cases)).strip() == str(width)


@pytest.mark.parametrize(
    ("triple", "features", "words"),
    [
        ("x86_64-unknown-linux-gnu", "+avx512f", ("vpermps", "%zmm")),
        ("x86_64-unknown-linux-gnu", "+avx2,+fma", ("vpermps", "%ymm")),
        ("aarch64-unknown-linux-gnu", "+neon", ("tbl", ".16b")),
    ],
)
def test_each_processor_gets_its_own_instructions(triple, features, words, tmp_path):
    script = (_WITH_FEATURES + _ASSEMBLE).format(triple=triple, features=features)
    assert any(all(word in line for word in words) for line in run(script, tmp_path).splitlines())
