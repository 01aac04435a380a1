"""Returns in, uniforms out."""
