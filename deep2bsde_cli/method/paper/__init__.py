"""The deep 2BSDE method of Beck, E and Jentzen (arXiv:1709.05963)."""
