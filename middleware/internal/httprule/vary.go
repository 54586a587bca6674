package httprule

import (
	"encoding/binary"
	"net/http"
	"slices"
	"strings"
)

// ParseVary returns the field names in all the lines of Vary, canonical, sorted
// and distinct. ok is false if no request can match: for "*", and for a member
// that is no field name (RFC 9111 §4.1).
func ParseVary(lines []string) (names []string, ok bool) {
	for m := range members(lines) {
		if m == "*" || !isToken(m) {
			return nil, false
		}
		names = append(names, http.CanonicalHeaderKey(m))
	}
	slices.Sort(names)
	return slices.Compact(names), true
}

// AppendSelector appends the named fields of a request in a form that is equal
// for two requests exactly when they match (RFC 9111 §4.1). An absent field
// differs from an empty one.
func AppendSelector(dst []byte, names []string, request http.Header) []byte {
	for _, name := range names {
		dst = appendText(dst, name)
		lines := request[name]
		if len(lines) > 0 {
			dst = append(dst, '=')
		}
		for _, value := range normalize(name, lines) {
			dst = appendText(append(dst, ','), value)
		}
		dst = append(dst, ';')
	}
	return dst
}

func appendText(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// normalize returns a field's values without the differences that have no meaning.
func normalize(name string, lines []string) []string {
	switch name {
	case "Authorization", "Cookie", "Proxy-Authorization":
		return lines // not lists, and never to be confused
	case "Accept-Encoding", "Accept-Charset", "Accept-Language":
		var values []string
		for m := range members(lines) {
			values = append(values, strings.ToLower(strings.ReplaceAll(m, " ", "")))
		}
		// Servers take the first of two equal languages (RFC 9110 §12.5.4).
		if name != "Accept-Language" {
			slices.Sort(values)
		}
		return values
	}
	return slices.Collect(members(lines))
}
