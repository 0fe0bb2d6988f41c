"""GE-G with the paper's lossy pruning."""
