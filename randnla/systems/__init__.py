"""Square linear systems."""
