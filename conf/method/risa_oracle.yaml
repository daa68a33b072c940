# RISA's weighted Huber fit, told the true groups.
defaults: [base_risa_oracle, _self_]
