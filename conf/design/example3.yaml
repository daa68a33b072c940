defaults: [base_simulation, _self_]
rho: [[2]]
n: 100
