"""From what a user holds to rows. `opening` is the way in, and `formats` the table of readers."""
