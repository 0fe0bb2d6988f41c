"""`python -m graphexp`."""

from graphexp.cli import main

main()
