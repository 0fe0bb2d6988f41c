"""From users' files to a snapshot: `tables` reads them, and `building` makes the network."""
