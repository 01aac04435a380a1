"""Lets ``python -m copulazoo`` stand for the command ``copulazoo``."""

from copulazoo.cli.app import main

if __name__ == "__main__":
    main()
