# @package _global_
# The choice of K against the grid's lower end. A row holds its whole path, so one fit serves every floor.
study:
  designs: [example1, example2, example3]
  methods: [risa_wide, bj_wide]
  vary:
    n: [100]
