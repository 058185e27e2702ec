"""The mathematics: channel-first float32 arrays in, arrays out. Not part of the public surface."""
