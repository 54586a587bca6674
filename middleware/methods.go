package middleware

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"

	"github.com/kura-cache/kura/middleware/internal/httprule"
)

// serveOtherMethod passes on a request that is neither GET nor HEAD. If it is
// unsafe and succeeds, it invalidates what it may have changed (RFC 9111 §4.4).
func (c *Cache) serveOtherMethod(w http.ResponseWriter, r *http.Request, next http.Handler) {
	c.counters.bypassed.Add(1)
	label(w.Header(), xCacheBypass, statusForwarded+fwdMethod)
	if httprule.IsSafe(r.Method) || r.Method == http.MethodConnect {
		next.ServeHTTP(w, r)
		return
	}
	inv := &invalidator{wrapper: wrapper{w}, cache: c, url: requestURL(r)}
	defer inv.finish()
	next.ServeHTTP(inv, r)
	inv.observe(http.StatusOK) // what net/http sends for a handler that wrote nothing
}

// requestURL returns the absolute URL of a request.
func requestURL(r *http.Request) *url.URL {
	u := &url.URL{
		Scheme: "http", Host: cmp.Or(r.Host, r.URL.Host),
		Path: cmp.Or(r.URL.Path, "/"), RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery,
	}
	if r.TLS != nil {
		u.Scheme = "https"
	}
	return u
}

// An invalidator is the http.ResponseWriter of an unsafe request. It purges twice:
// before the client can learn of the success, and again when the handler returns,
// in case it answered before it made the change.
type invalidator struct {
	wrapper
	cache    *Cache
	url      *url.URL
	observed bool
	changed  selection
	urls     []string // what changed selects, for the OnPurge hook
}

func (inv *invalidator) WriteHeader(status int) {
	if !isInterim(status) {
		inv.observe(status)
	}
	inv.inner.WriteHeader(status)
}

func (inv *invalidator) Write(p []byte) (int, error) {
	inv.observe(http.StatusOK)
	return inv.inner.Write(p)
}

func (inv *invalidator) Flush() { _ = inv.FlushError() }

func (inv *invalidator) FlushError() error {
	inv.observe(http.StatusOK)
	return http.NewResponseController(inv.inner).Flush()
}

// observe purges if the response's status, which is the first given, is a success.
func (inv *invalidator) observe(status int) {
	if inv.observed {
		return
	}
	if inv.observed = true; status < http.StatusOK || status >= http.StatusBadRequest {
		return
	}
	inv.add(inv.url)
	h := inv.Header()
	for _, reference := range slices.Concat(h["Location"], h["Content-Location"]) {
		// The scheme is not compared: behind a proxy that ends TLS it is unknown.
		u, err := inv.url.Parse(reference)
		if err == nil && canonicalHost(u.Host) == canonicalHost(inv.url.Host) {
			inv.add(&url.URL{Scheme: inv.url.Scheme, Host: inv.url.Host, Path: cmp.Or(u.Path, "/"), RawPath: u.RawPath, RawQuery: u.RawQuery})
		}
	}
	inv.cache.store.purge(inv.changed)
}

func (inv *invalidator) add(u *url.URL) {
	if text := u.String(); !slices.Contains(inv.urls, text) {
		inv.urls = append(inv.urls, text)
		inv.changed.addURL(u)
	}
}

func (inv *invalidator) finish() {
	if len(inv.urls) > 0 {
		inv.cache.store.purge(inv.changed)
		inv.cache.announce(Purge{URLs: inv.urls})
	}
}
