"""The methods: NumPy in, NumPy out, in coordinates where prior and noise are `N(0, I)`."""
