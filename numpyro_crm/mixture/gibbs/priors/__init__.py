"""The priors on partitions. Each gives the moves their weights, and orders its own sweep."""
