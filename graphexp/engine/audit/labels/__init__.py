"""Which labels an audit has, where they came from, and what each stands for."""
