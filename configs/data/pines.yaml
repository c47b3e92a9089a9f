# Hyperspectral patches of farmland, corn against soybeans, grouped in tiles. It comes with TensorLy.
name: pines
