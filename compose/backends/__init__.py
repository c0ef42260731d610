"""The methods. Each yields iterates, and none decides when to stop."""
