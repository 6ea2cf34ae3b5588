"""cisTEM's STAR files, and the stacks that they leave unnamed."""
