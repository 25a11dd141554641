"""TSI-Bench's protocol for imputing ETTh1 (Du et al., arXiv 2406.12747), on that file or any other."""
