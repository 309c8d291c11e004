"""What is maximised: a model's structure, its rows, and the objectives made of them."""
