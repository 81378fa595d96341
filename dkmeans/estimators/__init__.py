"""The scikit-learn shells: validate, call an algorithm, expose its result."""
