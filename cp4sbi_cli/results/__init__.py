"""What a user holds, saves, prints and plots."""
