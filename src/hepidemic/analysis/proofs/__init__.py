"""Proofs of global stability. `finder` searches for a certificate; only `checker` can accept one."""
