"""Makes a review's history again from a store, for the team that answers an appeal."""
