"""The common effect of x, learnt out of fold by ridge regression or a neural network."""
