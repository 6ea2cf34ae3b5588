"""The rotation group in real arithmetic. `docs/conventions.md` fixes its signs and orders."""
