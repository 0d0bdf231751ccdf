"""The workers, which serve viewers and peers, and their ties to the main process."""
