"""`python -m aspire_orbit` is the `aspire-orbit` command."""

from aspire_orbit.commands import run

run()
