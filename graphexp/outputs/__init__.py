"""What people read, made from the API's messages alone: terminal text, pages and folders."""
