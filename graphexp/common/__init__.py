"""What every layer may use: options, answers, formatting and safe writing."""
