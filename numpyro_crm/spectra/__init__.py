"""The laws of counts, with the weights integrated out."""
