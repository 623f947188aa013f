"""What users construct: priors in the data's units, each of which builds a family."""
