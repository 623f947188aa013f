"""The methods, which turn a `Problem` into draws, and the choice among them."""
