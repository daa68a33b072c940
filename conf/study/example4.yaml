# @package _global_
# Example 2 at 0.5, 1 and 1.5 times the usual Huber threshold.
study:
  designs: [example2]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    n: [100, 200]
    censoring: [0.2, 0.4]
    tau: [0.6725, 1.345, 2.0175]
