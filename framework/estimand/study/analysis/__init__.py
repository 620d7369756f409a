"""What `Results` is built on: selecting rows, computing statistics, and their caveats."""
