"""Filtering as data arrive: what a stream carries from block to block, and the public class."""
