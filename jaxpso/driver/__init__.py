"""The loop, batching and stopping; and the Result."""
