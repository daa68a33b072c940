"""The two ways from checked data to a result: by mixture likelihood, and by the modified BIC."""
