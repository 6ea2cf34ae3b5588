"""Local copick projects as picks, and posed picks for copick."""
