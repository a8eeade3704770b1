"""Job management apart from execution: submission, status, recovery, webhooks and deletion."""
