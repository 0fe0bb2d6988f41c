"""The sentences and the tables of an explanation, which the terminal and the pages share."""
