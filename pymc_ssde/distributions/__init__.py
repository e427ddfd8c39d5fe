"""The distributions that users declare, and the checks on their arguments."""
