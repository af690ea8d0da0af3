"""`python -m raresim_cli`."""

from raresim_cli.cli.main import main

if __name__ == "__main__":
    main()
