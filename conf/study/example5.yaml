# @package _global_
# Five groups, q = 3 and p = 20.
study:
  designs: [example5]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
