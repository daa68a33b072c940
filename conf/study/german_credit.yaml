# @package _global_
# Random draws of 500 loans. With no true groups to be told, the oracles fit the one-group model.
replications: 50
study:
  designs: [german_credit]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    groups:
      chosen: {}
      one: {n_groups: 1}
