"""The live graph: a snapshot, plus an overlay of what events have changed since.

`graph.LiveGraph` is the way in. Its kernels are `apply`, which takes events through `arrival` and
`propagation`, and `view`, which lays the result out for the searches. They work on the arrays of
`overlay`, which `overlay_memory` allocates.

`admission`, `journal`, `ledger`, `segments`, `store_checks` and `stored_tables` run no kernels, so
the service can use them.
"""
