"""The worst plant of one design, over the whole box of its uncertainty."""
