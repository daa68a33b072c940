# The study's own designs. A field set here, such as design.n=500, applies to each of them.
defaults: [base_simulation, _self_]
