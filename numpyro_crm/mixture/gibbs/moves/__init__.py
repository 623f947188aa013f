"""One move a file. Each takes a likelihood and a prior on partitions, and knows neither."""
