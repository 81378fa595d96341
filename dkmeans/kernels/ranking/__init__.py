"""The n cheapest centres of each row, by squared distance or with a price on each centre."""
