"""Solve high-dimensional fully nonlinear PDEs by deep 2BSDE methods."""
