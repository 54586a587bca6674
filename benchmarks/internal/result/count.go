package result

import "github.com/dustin/go-humanize"

// Count writes a whole number with commas between its thousands.
func Count(n int) string { return humanize.Comma(int64(n)) }
