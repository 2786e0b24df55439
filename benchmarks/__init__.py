"""Speed and memory, as ratios within one run. See the book's performance page."""
