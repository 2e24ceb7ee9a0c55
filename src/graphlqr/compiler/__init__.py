"""Vector code through LLVM: notation, elementary functions, compiling, and the scan kernel."""
