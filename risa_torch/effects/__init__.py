"""Effects of a treatment that do not rest on the mixture: doubly robust scores, and their averages."""
