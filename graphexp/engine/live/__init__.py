"""The live graph: a snapshot, plus an `overlay` of what events have changed since.

`graph.LiveGraph` is the way in. `admission`, `journal`, `ledger` and `stored_tables` run no
kernels, so the service can use them.
"""
