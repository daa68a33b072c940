# @package _global_
# No subgroups.
study:
  designs: [example3]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    case:
      1: {errors: normal, scale: 0.2}
      2: {errors: heteroscedastic, scale: 1}
      3: {errors: t3, scale: 0.5}
    censoring: [0.2, 0.4]
