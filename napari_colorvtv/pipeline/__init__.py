"""From what was asked, through what was measured and chosen, to restored pixels."""
