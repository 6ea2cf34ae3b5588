"""IMOD models as picks."""
