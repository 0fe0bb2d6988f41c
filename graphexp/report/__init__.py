"""Views of the wire messages: `terminal` for text, `pages` for self-contained HTML.

Nothing is imported here, so that a command loads only the view that it prints.
"""
