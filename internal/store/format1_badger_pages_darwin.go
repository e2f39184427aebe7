package store

// releasePages leaves it to macOS, which does not count clean mapped pages
// towards a process's footprint.
func (db *database) releasePages() error { return nil }
