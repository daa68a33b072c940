# RISAModel() as a user gets it. Each of its arguments is a key, such as method.errors.
defaults: [base_default, _self_]
