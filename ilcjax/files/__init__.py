"""Reading users' files as they were saved, and writing ours so that none is ever half there."""
