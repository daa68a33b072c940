"""The paper's tables and figures, from stored results and beside the printed numbers."""
