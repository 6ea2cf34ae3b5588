"""The whole job, from files to files."""
