# @package _global_
# The searched start with several varying effects.
study:
  designs: [example2, example5, crossed]
  methods: [risa_search, mbic]
  vary:
    n: [100]
