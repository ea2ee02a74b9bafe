"""What is done to each cell's values: screening, removing a climatology, and filling gaps."""
