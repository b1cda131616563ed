"""`python -m bridge` is the `ddbridge` command."""

from bridge.cli import main

main(prog_name="ddbridge")
