# RISAModel(selection="mbic"): the searched start on standardised scales, with its grid from the data.
defaults: [default, _self_]
selection: mbic
