"""What every solve shares: the box, result, status, options, limits and progress."""
