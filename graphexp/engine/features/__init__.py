"""The features of behaviour that priors rest on.

`definitions` has each feature once. `evaluation` compiles them. `behaviour` runs them over a whole
graph for a build, and `live.overlay.arrival` over the nodes of one event. `past` keeps what
was known before each day, for both.
"""
