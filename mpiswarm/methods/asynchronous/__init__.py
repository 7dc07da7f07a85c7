"""The methods without steps: points are made one at a time, and results come in any order."""
