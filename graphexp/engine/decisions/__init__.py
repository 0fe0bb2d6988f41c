"""What moderators' decisions and shared links make of the priors. See docs/evidence.md.

`table` is the stored history of decisions, and `links` says who uses which link. `standings` turns
both into priors, for a build and for each event. `fairness` leaves out what an audit may not count.
"""
