# Buckley-James, told the true groups.
defaults: [base_bj_oracle, _self_]
