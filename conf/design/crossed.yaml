# Not in the paper: two groups whose effects have the same median, along which its start cuts.
defaults: [base_simulation, _self_]
rho: [[2, -2], [-2, 2]]
