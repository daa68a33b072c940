# BJ-ADMM, reconstructed from the paper's description.
defaults: [base_bj, _self_]
