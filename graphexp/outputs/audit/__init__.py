"""The words and the rates of an audit, which the terminal and the pages share."""
