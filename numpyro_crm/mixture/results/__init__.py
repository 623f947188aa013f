"""What becomes of the draws: summaries, warnings, pictures and saved fits."""
