"""The words of an appeal: a history for the team, and a statement for the review's author."""
