"""Internal: one file for each method behind `select_markers`. Each imports its own heavy libraries."""
