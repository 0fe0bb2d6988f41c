"""A network with its priors and potentials, and belief propagation over the whole of it."""
