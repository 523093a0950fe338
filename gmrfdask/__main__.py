"""Runs the command as ``python -m gmrfdask``."""

from gmrfdask.cli._main import main

if __name__ == "__main__":
    main(prog_name="gmrfdask")
