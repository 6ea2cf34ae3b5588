"""The options of a run, and the order of the search and the refinement, with their checkpoint."""
