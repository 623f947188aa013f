"""The normalized generalized gamma mixture: its model, components, samplers and fit."""
