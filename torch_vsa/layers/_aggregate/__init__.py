"""The general implementation of `Binding.aggregate`, which any layer can use."""
