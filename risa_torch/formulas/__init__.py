"""The formula language, and the coding of columns and outcomes."""
