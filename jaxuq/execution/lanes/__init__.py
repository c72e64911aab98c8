"""A compiler from the jaxpr of one sample to one machine function over SIMD lanes."""
