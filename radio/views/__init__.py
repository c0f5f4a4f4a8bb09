"""Pictures of a link."""
