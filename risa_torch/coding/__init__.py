"""From a frame and a ``TableSpec`` to the model's arrays, with the checks of a table's layout."""
