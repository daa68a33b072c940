"""Networks for the common effect and as the output head, against known truths and torchsurv."""
