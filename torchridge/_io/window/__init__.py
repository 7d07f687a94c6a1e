"""What files say of where a survey looked: masks and n(z)."""
