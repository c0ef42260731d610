"""Which method to run, why not the others, and with which steps."""
