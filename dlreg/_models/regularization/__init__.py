"""The lasso and the elastic net, as users call them."""
