"""Oblivious sketching operators, and the generators that draw them."""
