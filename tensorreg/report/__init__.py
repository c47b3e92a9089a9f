"""Reports: pages of HTML that need no other file, no network and no script."""
