"""The intermediate form, the lowering of expressions into it, and its rewrites."""
