# @package _global_
# Two effects that differ among three groups.
study:
  designs: [example2]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    n: [100, 200]
    censoring: [0.2, 0.4]
