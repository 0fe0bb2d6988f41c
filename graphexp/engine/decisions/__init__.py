"""What moderators' decisions and shared links make of the priors. See docs/evidence.md.

`table` stores decisions, `history` looks them up, `in_force` has those that count now, and `links`
says who uses which link. `standings` turns them into priors, for a build and for each event.
`fairness` leaves out what an audit may not count. `actions` says what an undo restores, and
`effects` is what some decisions change.
"""
