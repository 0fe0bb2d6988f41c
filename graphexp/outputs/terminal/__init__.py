"""Text for the terminal. Each view has no final newline, and has ANSI styles if `color` is true.

Nothing is imported here, so a command loads only the view that it prints.
"""
