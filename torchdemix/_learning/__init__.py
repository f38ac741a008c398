"""Learn atoms, pulses and links from the measurements alone."""
