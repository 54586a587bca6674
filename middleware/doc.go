// Package middleware is a shared HTTP cache (RFC 9111) for net/http handlers.
//
//	c, err := middleware.New(middleware.DefaultConfig())
//	if err != nil {
//		return err
//	}
//	defer c.Close()
//	return http.ListenAndServe("127.0.0.1:8080", c.Middleware(mux))
//
// A handler steers the cache with the usual response fields: Cache-Control,
// CDN-Cache-Control, Expires, ETag, Last-Modified and Vary. It labels a response
// for [Cache.InvalidateTags] with Cache-Tag or Surrogate-Key. Every response says
// what the cache did in X-Cache, and why in Cache-Status.
//
// # Privacy
//
// No [KeyGenerator] or [CachePolicy] overrides these rules.
//
//   - A response with private, no-store, Vary: * or Set-Cookie is not stored.
//   - A response to a request with Authorization is stored only if it has public,
//     s-maxage or must-revalidate.
//   - A response that states no freshness is neither stored from nor served to a
//     request with Cookie or Authorization. Nor is it stored from a request to
//     which outer middleware issues a cookie.
//
// The cache knows no other credentials. Where a field such as X-Api-Key or a
// client certificate names the user, put authentication outside the cache, and
// mark responses private or put the user in the key.
//
// # Limits
//
// A request is served uncached if its key or URL is longer than 8 KiB, it asks
// for more than 16 ranges, its response has more than 256 tags, or its key
// already has 64 fresh variants.
package middleware
