"""Layer 3: bridges to other libraries."""
