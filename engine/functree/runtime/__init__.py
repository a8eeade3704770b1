"""Kernel compilation, the kernel cache and thread pools."""
