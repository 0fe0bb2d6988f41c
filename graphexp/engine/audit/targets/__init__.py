"""Which targets an audit covers, and what it knows of each."""
