"""What follows from a law: probabilities, quantiles, moments and the frozen distribution."""
