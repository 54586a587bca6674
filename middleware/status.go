package middleware

import "net/http"

// The values of X-Cache.
const (
	xCacheHit    = "HIT"
	xCacheMiss   = "MISS"
	xCacheStale  = "STALE"
	xCacheBypass = "BYPASS"
)

// Values and parts of Cache-Status (RFC 9211).
const (
	statusHit       = "Kura; hit"
	statusStale     = "Kura; hit; detail=stale"
	statusForwarded = "Kura; fwd="

	fwdBypass   = "bypass"
	fwdMethod   = "method"
	fwdRequest  = "request"
	fwdStale    = "stale"
	fwdURIMiss  = "uri-miss"
	fwdVaryMiss = "vary-miss"
)

// A reason says why a response was not stored. It is sent as the detail of
// Cache-Status, and docs/middleware.md explains each.
type reason string

// Reasons that lie in the request or the cache's state.
const (
	reasonDisabled     reason = "disabled"
	reasonUpgrade      reason = "upgrade"
	reasonRequestBody  reason = "request-body"
	reasonPrecondition reason = "precondition"
	reasonNoKey        reason = "no-key"
	reasonKeyLength    reason = "key-too-long"
	reasonRanges       reason = "too-many-ranges"
	reasonOnlyIfCached reason = "only-if-cached"
	reasonHead         reason = "head"
	reasonPartial      reason = "partial"
	reasonCancelled    reason = "cancelled"
	reasonPurged       reason = "purged"
	reasonSuperseded   reason = "superseded"
	reasonCaptureLimit reason = "capture-limit"
)

// Reasons that lie in the response.
const (
	reasonNoStore       reason = "no-store"
	reasonPrivate       reason = "private"
	reasonVary          reason = "vary"
	reasonSetCookie     reason = "set-cookie"
	reasonAuthorization reason = "authorization"
	reasonCookie        reason = "cookie"
	reasonStatus        reason = "status"
	reasonNoFreshness   reason = "no-freshness"
	reasonPolicy        reason = "policy"
	reasonStream        reason = "stream"
	reasonTrailers      reason = "trailers"
	reasonTooLarge      reason = "too-large"
	reasonTags          reason = "too-many-tags"
	reasonVariants      reason = "too-many-variants"
	reasonContentLength reason = "content-length"
	reasonLateError     reason = "late-error"
	reasonUnwritten     reason = "unwritten"
	reasonValidator     reason = "validator-changed"
)

// parameter returns the reason as a parameter of Cache-Status.
func (r reason) parameter() string {
	if r == "" {
		return ""
	}
	return "; detail=" + string(r)
}

// label says in a response's header what the cache did. Cache-Status lists the
// caches from the origin outwards, so this one's member goes last.
func label(h http.Header, xCache, cacheStatus string) {
	h["X-Cache"] = []string{xCache}
	inner := h["Cache-Status"]
	h["Cache-Status"] = append(inner[:len(inner):len(inner)], cacheStatus)
}
