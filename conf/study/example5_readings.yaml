# @package _global_
# Other readings of what the paper leaves open, on Example 5.
replications: 20
study:
  designs: [example5]
  methods: [risa_wide]
  vary:
    reading:
      ours: {}
      warm starts: {start: warm}
      intercept: {fit_intercept: true}
      censoring on the time scale: {scheme: time}
      start at the true groups: {start: truth}
