"""Sum-product BP in PGMax, with the fewest iterations that reach the accuracy asked for."""

import json
import sys
import time

import jax
import numpy as np
from pgmax import fgraph, fgroup, infer, vgroup

problem = dict(np.load(sys.argv[1]))
truth = problem["truth"]
variables = vgroup.NDVarArray(num_states=2, shape=(len(problem["priors"]),))
graph, each = fgraph.FactorGraph(variable_groups=variables), variables[:]
for edge_type, potential in enumerate(problem["potentials"]):
    ends = (problem[name][problem["edge_types"] == edge_type] for name in ("sources", "targets"))
    pairs = [[each[a], each[b]] for a, b in zip(*ends, strict=True)]
    graph.add_factors(
        fgroup.PairwiseFactorGroup(
            variables_for_factors=pairs, log_potential_matrix=np.log(potential)
        )
    )
bp = infer.build_inferer(graph.bp_state, backend="bp")
start = bp.init(evidence_updates={variables: np.log(problem["priors"])})


def compiled(iterations: int):
    def beliefs(arrays):
        return bp.get_beliefs(bp.run(arrays, num_iters=iterations, damping=0.0, temperature=1.0))[
            variables
        ]

    return jax.jit(beliefs)


def error_of(beliefs) -> float:
    return float(np.abs(np.diff(np.array(beliefs, float)[: len(truth)])[:, 0] - truth).max())


step = jax.jit(lambda arrays: bp.run(arrays, num_iters=1, damping=0.0, temperature=1.0))
state, errors = start, []
while len(errors) < 100 and min(errors, default=1) > problem["accuracy"]:
    state = step(state)
    errors.append(error_of(bp.get_beliefs(state)[variables]))
iterations = int(np.argmin(errors)) + 1
run = compiled(iterations)
error = error_of(run(start))

for _ in sys.stdin:
    started = time.perf_counter()
    run(start).block_until_ready()
    seconds = time.perf_counter() - started
    print(json.dumps({"seconds": seconds, "iterations": iterations, "error": error}), flush=True)
