"""The statistical model of the particles, its E step and its M step. No starts and no files."""
