# RISA-ADMM as published. The fields are those of PublishedRISA in experiments/studies/methods.py.
defaults: [base_risa, _self_]
