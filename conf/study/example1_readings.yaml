# @package _global_
# Other readings of what the paper leaves open, on Example 1, case 1.
study:
  designs: [example1]
  methods: [risa]
  vary:
    case:
      1: {errors: normal, scale: 0.2}
    n: [200]
    reading:
      ours: {}
      tolerance 1e-3: {tol: 1e-3}
      tolerance 1e-6: {tol: 1e-6, max_iter: 5000}
      warm starts: {start: warm}
      intercept: {fit_intercept: true}
      errors with mean 1: {intercept: 1}
      censoring on the time scale: {scheme: time}
      start at the true groups: {start: truth}
