package middleware_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/middleware"
)

// FuzzDefaultKey reads a key back into the parts of its URL, which shows that no
// two URLs share one.
func FuzzDefaultKey(f *testing.F) {
	f.Add("a", "/b?c")
	f.Add("A/b?", "/a%2Fcafé raw=?d?")
	f.Add("[::1]:80", "http:opaque")
	f.Fuzz(func(t *testing.T, host, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || host == "" {
			t.Skip()
		}
		key := middleware.DefaultKeyGenerator(&http.Request{Method: http.MethodGet, Host: host, URL: u})
		_, rest, _ := strings.Cut(key, "://")
		rest, query, _ := strings.Cut(rest, "?")
		rest, raw, _ := strings.Cut(rest, " raw=")
		end := strings.IndexAny(rest+"/", "/ ")
		path := strings.TrimSpace(rest[end:])
		must := func(text string, err error) string {
			require.NoError(t, err, key)
			return text
		}
		require.Equal(t, host, must(url.QueryUnescape(rest[:end])), key)
		require.Equal(t, u.Path, must(url.PathUnescape(path)), key)
		require.Equal(t, cmp.Or(u.Opaque, u.RawPath, u.EscapedPath()), cmp.Or(must(url.QueryUnescape(raw)), path), key)
		require.Equal(t, u.RawQuery, query, key)
	})
}

// FuzzSortedQuery checks that a handler finds the same parameters in the key's
// query as in the request's, apart from those dropped.
func FuzzSortedQuery(f *testing.F) {
	f.Add("b=2&a=9&%61=1&utm_x=1;a=3&&utm%5Fy")
	generate := middleware.KeyWithSortedQuery("utm_*")
	f.Fuzz(func(t *testing.T, query string) {
		_, sorted, _ := strings.Cut(generate(&http.Request{URL: &url.URL{RawQuery: query}}), "?")
		// Both readings skip what is malformed.
		want, _ := url.ParseQuery(query)
		got, _ := url.ParseQuery(sorted)
		maps.DeleteFunc(want, func(name string, _ []string) bool { return strings.HasPrefix(name, "utm_") })
		require.Equal(t, want, got)
	})
}

// FuzzExchange checks that no header makes the cache panic or corrupt a body.
func FuzzExchange(f *testing.F) {
	f.Add("Range: bytes=0-1\nIf-Range: \"a\"", "ETag: \"a\"\nVary: Range")
	f.Add("Cache-Control: max-stale\nIf-None-Match: *", "CDN-Cache-Control: max-age=1\nAge: 9\nContent-Length: 10")
	f.Fuzz(func(t *testing.T, requestFields, responseFields string) {
		synctest.Test(t, func(t *testing.T) {
			s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
				addFields(w.Header(), responseFields)
				fmt.Fprint(w, digits)
			})
			for _, fields := range []string{requestFields, "", requestFields} {
				if got := s.get("/", fields); got.status == http.StatusOK || fields == "" {
					require.Equal(t, digits, got.body)
				}
			}
		})
	})
}
