"""One mixture: its parameters, error laws and likelihood, and the EM and Newton steps."""
