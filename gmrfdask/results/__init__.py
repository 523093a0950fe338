"""What all results share: summaries, figures, saving, loading and reports."""
