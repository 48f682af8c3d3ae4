"""`python -m ccqns_experiments` is the `ccqns` command."""

from ccqns_experiments.cli import main

# On Windows a worker process starts by importing the main module again.
if __name__ == "__main__":
    raise SystemExit(main())
