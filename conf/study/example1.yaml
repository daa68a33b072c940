# @package _global_
# One effect that differs among three groups.
study:
  designs: [example1]
  methods: [risa, bj, default, risa_oracle, bj_oracle]
  vary:
    case:
      1: {errors: normal, scale: 0.2}
      2: {errors: heteroscedastic, scale: 1}
      3: {errors: t3, scale: 0.5}
    n: [100, 200]
    censoring: [0.2, 0.4]
