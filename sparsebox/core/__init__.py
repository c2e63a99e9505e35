"""What every solve shares: result, status, options, limits and progress."""
