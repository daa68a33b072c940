# RISA-ADMM on the published grid, started from the mixture's partitions as well as from the ridge.
defaults: [risa, _self_]
start: search
