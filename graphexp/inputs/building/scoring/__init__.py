"""A build's priors, potentials and detector, and messages that the user brings."""
