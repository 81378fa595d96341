"""`python -m dkmeans`, the same as `dkmeans`."""

from dkmeans.cli import main

if __name__ == "__main__":  # worker processes import this module too
    main()
