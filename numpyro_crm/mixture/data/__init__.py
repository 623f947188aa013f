"""The door for the data: what the user gave becomes a `Schema` and `Rows`."""
