# RISAModel() as a user gets it.
defaults: [base_default, _self_]
