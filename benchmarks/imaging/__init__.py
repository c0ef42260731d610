"""Large imaging models, raced against hand-written loops."""
