"""Studies: designs crossed with methods, replicated, stored and summarised."""
