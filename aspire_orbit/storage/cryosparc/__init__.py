"""cryoSPARC's `.cs` and `.csg` files, in and out."""
