"""How images come about and get damaged: PSFs, masks, degradations and example images."""
