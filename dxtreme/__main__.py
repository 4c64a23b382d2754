"""`python -m dxtreme` is the command."""

from dxtreme.cli import main

if __name__ == "__main__":
    main()
