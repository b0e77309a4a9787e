"""`python -m fe2` is the `fe2` command."""

from fe2._cli.main import main

main()
