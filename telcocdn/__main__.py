"""The entry point for `python -m telcocdn`."""

from telcocdn.cli.main import main

if __name__ == "__main__":
    main()
