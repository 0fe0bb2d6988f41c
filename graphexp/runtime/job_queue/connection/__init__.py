"""Reaches the Redis server that holds our keys, and checks that it is fit."""
