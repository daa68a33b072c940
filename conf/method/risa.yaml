# RISA-ADMM as published. The fields are those of PublishedRISA in risa_torch/sweep/methods/fusion.py.
defaults: [base_risa, _self_]
