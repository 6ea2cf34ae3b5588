"""ASPIRE's Fourier-Bessel basis, made steerable and fast, and the grids that it lives on."""
