"""Expressions to LLVM text, and LLVM text to machine code."""
