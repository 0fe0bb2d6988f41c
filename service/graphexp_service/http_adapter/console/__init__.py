"""The analyst's console. Its pages are rendered here, and need no build step."""
