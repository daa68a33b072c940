# @package _global_
# The searched start with one varying effect, in the paper's smallest and most censored samples.
study:
  designs: [example1, example3]
  methods: [risa_search, mbic]
  vary:
    case:
      1: {errors: normal, scale: 0.2}
      2: {errors: heteroscedastic, scale: 1}
      3: {errors: t3, scale: 0.5}
    n: [100]
