"""Which mixtures are tried: starts, moves, subsamples and the criterion."""
