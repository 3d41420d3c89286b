"""The command khmm-fit, and what all commands share."""
