"""`python -m coblock`."""

from coblock.cli import main

if __name__ == "__main__":
    main()
