package mesh

// AppendBounded appends item, and drops the oldest items so that at most limit remain.
func AppendBounded[T any](items []T, item T, limit int) []T {
	return append(items[max(len(items)+1-limit, 0):], item)
}
