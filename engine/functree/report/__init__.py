"""Text summaries and HTML pages of reports, comparisons, evaluations and drifts."""
