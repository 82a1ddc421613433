"""`python -m fxdsp`."""

from fxdsp.cli.main import main

if __name__ == "__main__":
    main()
