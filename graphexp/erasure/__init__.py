"""Takes accounts out of everything that is stored. docs/erasure.md says what follows for users.

`finding` works out which ids are theirs. `documents`, `store_files`, `redis_keys` and `redis_files`
each sweep one kind of place. Every step is safe to repeat, so an erasure that breaks off is simply
begun again. A worker drives the steps for a live graph, and `offline` for a store at rest.
"""
