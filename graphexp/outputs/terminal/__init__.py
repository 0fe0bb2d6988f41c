"""Text for the terminal. Nothing is imported here, so a command loads only the view it prints."""
