"""UGFraud's SpEagle, swept until it reaches the accuracy asked for. Only its sweeps are timed."""

import json
import sys
import time
from contextlib import redirect_stdout

import networkx
import numpy as np
from UGFraud.Detector.SpEagle import SpEagle

problem = dict(np.load(sys.argv[1]))
truth, priors = problem["truth"], problem["priors"][:, 1]
linked_nodes = np.zeros((2, len(truth)), int)
linked_nodes[problem["edge_types"], problem["sources"]] = problem["targets"]
pairs = [(str(user), str(product)) for user, product in linked_nodes.T]
graph = networkx.Graph()
for kind, nodes in zip(("user", "prod"), linked_nodes, strict=True):
    graph.add_nodes_from((str(n), {"types": kind, "prior": priors[n]}) for n in np.unique(nodes))
graph.add_edges_from(
    (*pair, {"types": "review", "prior": priors[n]}) for n, pair in enumerate(pairs)
)
user, product = np.log(problem["potentials"])

for _ in sys.stdin:
    with redirect_stdout(sys.stderr):
        model = SpEagle(graph, {"u_r": user, "r_u": user, "r_p": product, "p_r": product})
        model.schedule()
        seconds, iterations, error = 0.0, 0, np.inf
        while error > problem["accuracy"] and iterations < 10:
            started = time.perf_counter()
            model.run_bp(start_iter=iterations, max_iters=1)
            seconds, iterations = seconds + time.perf_counter() - started, iterations + 1
            with np.errstate(invalid="ignore"):  # Its products' beliefs underflow.
                by_pair = model.classify()[1]
            beliefs = np.array([by_pair[pair] for pair in pairs])
            error = float(np.abs(np.log(beliefs / (1 - beliefs)) - truth).max())
    print(json.dumps({"seconds": seconds, "iterations": iterations, "error": error}), flush=True)
