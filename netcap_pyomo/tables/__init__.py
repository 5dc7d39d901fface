"""From cells to a checked table: headers, decimals and findings. It knows nothing of traffic."""
