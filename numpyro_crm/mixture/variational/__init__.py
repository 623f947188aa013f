"""The guide for variational inference, and the guess that it starts from."""
