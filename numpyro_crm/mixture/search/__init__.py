"""The search for the best clustering, and the one score by which clusterings are judged."""
