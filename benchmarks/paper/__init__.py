"""The experiments of *Scalable Explanation of Inferences on Large Graphs*: docs/experiments.md."""
