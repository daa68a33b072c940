# @package _global_
# Every method on a few small data sets.
replications: 4
study:
  designs: [example1]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    n: [100]
