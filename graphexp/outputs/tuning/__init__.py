"""The report of `graphexp tune`: its fields, its words, its tables and its plot."""
