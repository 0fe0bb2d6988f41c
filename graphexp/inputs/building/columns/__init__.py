"""Work on columns that both kinds of build share."""
