"""Full factorisations, which are exact to rounding: randomness only buys time."""
