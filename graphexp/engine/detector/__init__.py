"""What turns a graph into verdicts: priors, potentials and thresholds."""
