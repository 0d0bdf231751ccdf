"""On-demand transcoding of segments from a video's master representation."""
