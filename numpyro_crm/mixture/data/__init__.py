"""Reading the data, their units, and passes over their rows."""
