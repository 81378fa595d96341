"""The machinery behind the public classes: opening, fitting, resuming and saving."""
