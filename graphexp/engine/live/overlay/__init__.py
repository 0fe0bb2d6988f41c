"""The nodes that events have changed, and the kernels that change them.

`apply` takes events through `arrival` and `propagation`, and `view` lays the result out for the
searches. They work on the arrays of `records`, which `memory` allocates.
"""
