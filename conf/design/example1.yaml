# Any field of risa_torch.datasets.Design may be set. The others keep its defaults:
# beta = (-1, 1), n = 200, errors 0.5 t(3), 40% censored.
defaults: [base_simulation, _self_]
rho: [[4], [-4], [0]]
