"""Writes search results as serialised `Explanation` messages, with compiled code.

An explanation has some sixty sub-messages. Building them through protobuf's Python interface costs
many times what the search does, so a kernel writes the bytes itself.

To add a field, name its number in `fields`, write it in the module that writes its message, and
see that `size_bound` has room for it. Python appends the fields that need words or decisions.
"""
