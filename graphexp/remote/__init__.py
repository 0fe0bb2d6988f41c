"""The workings of `graphexp.Client`."""
