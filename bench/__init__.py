"""Benchmarks on emulated hard disks. See README.md beside this file."""
