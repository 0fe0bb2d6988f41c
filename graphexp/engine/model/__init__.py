"""The graph, its priors and potentials, and belief propagation."""
