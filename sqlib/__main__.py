"""Let ``python -m sqlib`` run the command."""

from sqlib.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
