"""What moderators' decisions and shared links make of the priors. See docs/evidence.md.

`table` is the stored history of decisions, `in_force` has those that count now, and `links` says
who uses which link. `standings` turns them into priors, for a build and for each event. `fairness`
leaves out what an audit may not count.
"""
