"""Forms over private placeholders, and the states that are loaded into them."""
