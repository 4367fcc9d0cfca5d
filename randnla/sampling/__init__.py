"""Leverage scores, and the samplers that rest on them."""
