"""The moment filter: beliefs, prediction, update, smoothing and batches."""
