package httprule

import (
	"maps"
	"net/http"
	"strings"
	"time"
)

// Validators identify one version of a representation (RFC 9110 §8.8).
type Validators struct {
	ETag         string
	LastModified time.Time // zero if there is none
	Date         time.Time // of a stored response; stands in for LastModified
}

// NotModified reports whether a GET or HEAD with these conditions is answered
// with 304 (RFC 9110 §13.2.2, RFC 9111 §4.3.2).
func (v Validators) NotModified(ifNoneMatch, ifModifiedSince []string, now time.Time) bool {
	if len(ifNoneMatch) > 0 {
		return listsETag(ifNoneMatch, v.ETag)
	}
	modified := v.LastModified
	if modified.IsZero() {
		modified = v.Date.Truncate(time.Second)
	}
	since := DateField(ifModifiedSince, now)
	return !since.IsZero() && !modified.IsZero() && !modified.After(since)
}

// listsETag reports whether an If-None-Match field matches etag (RFC 9110
// §13.1.2). Entity tags are not quoted strings: a backslash escapes nothing.
func listsETag(lines []string, etag string) bool {
	for _, line := range lines {
		if trim(line) == "*" {
			return true
		}
		start, quoted := 0, false
		for i := 0; i <= len(line); i++ {
			if i == len(line) || line[i] == ',' && !quoted {
				if WeakMatch(trim(line[start:i]), etag) {
					return true
				}
				start = i + 1
			} else if line[i] == '"' {
				quoted = !quoted
			}
		}
	}
	return false
}

// WeakMatch is the weak comparison of entity tags (RFC 9110 §8.8.3.2).
func WeakMatch(a, b string) bool {
	a, b = strings.TrimPrefix(a, "W/"), strings.TrimPrefix(b, "W/")
	return a != "" && a == b
}

// RangeApplies evaluates If-Range (RFC 9110 §13.1.5). It takes strong validators
// only, and a date is strong once the response is a second younger (§8.8.2.2).
func (v Validators) RangeApplies(ifRange []string, now time.Time) bool {
	if len(ifRange) == 0 {
		return true
	}
	if value := trim(ifRange[0]); strings.HasPrefix(value, `"`) {
		return len(ifRange) == 1 && value == v.ETag
	}
	date := DateField(ifRange, now)
	return !date.IsZero() && date.Equal(v.LastModified) && v.Date.Sub(date) >= time.Second
}

// Freshen returns a stored header updated by that of a 304 (RFC 9111 §3.2,
// §4.3.4). The fields that describe the stored bytes stay as they are.
func Freshen(stored, update http.Header) http.Header {
	merged := make(http.Header, len(stored)+len(update))
	maps.Copy(merged, stored)
	delete(merged, "Date")
	delete(merged, "Age")
	for name, values := range update {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest":
		default:
			if len(values) > 0 {
				merged[name] = values
			}
		}
	}
	return merged
}

// TrimForNotModified removes the fields that describe a body from the header of
// a 304 (RFC 9110 §15.4.5).
func TrimForNotModified(h http.Header) {
	for _, name := range [...]string{"Content-Type", "Content-Length", "Content-Encoding", "Content-Language", "Content-Range", "Trailer"} {
		delete(h, name)
	}
}
