"""What earlier builds and later events add to the tables of a build."""
