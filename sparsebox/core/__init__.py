"""What every solve shares: the box, the monitor, the driver and its schedule, and the result."""
