"""The regression tree, and the ways to build and refine one."""
