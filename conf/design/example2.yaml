defaults: [base_simulation, _self_]
rho: [[4, 4], [-4, -4], [0, 0]]
