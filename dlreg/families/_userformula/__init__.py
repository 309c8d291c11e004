"""The evaluation of a baseline that a user wrote as a formula."""
