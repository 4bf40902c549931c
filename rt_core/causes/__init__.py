"""Why a verdict is what it is: each cause as a value, and the words for it."""
