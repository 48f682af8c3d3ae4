"""`python -m ccqns_experiments` is the `ccqns` command."""

from ccqns_experiments.cli import main

raise SystemExit(main())
