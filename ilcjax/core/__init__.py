"""What every layer uses: errors, statuses, checks of input, and arithmetic on small matrices."""
