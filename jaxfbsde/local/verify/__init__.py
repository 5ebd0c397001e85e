"""The fresh pass, which corrects the model and measures what is left."""
