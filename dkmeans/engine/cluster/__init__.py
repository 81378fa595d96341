"""What only a `distributed` cluster needs."""
