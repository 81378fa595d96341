"""What the methods have in common: the problem, its survey, assignment, stopping and tracking."""
