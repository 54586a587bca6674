package middleware

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/kura-cache/kura"
	"github.com/kura-cache/kura/middleware/internal/httprule"
)

const eventStream = "text/event-stream"

// A draft is a response on its way to becoming an entry.
type draft struct {
	rules    httprule.Response
	header   handlerHeader
	received time.Time
	length   int64 // from Content-Length, or -1
	vary     []string
	tags     []string
	personal bool // only the request's own credentials may see it

	body         []byte
	generatedTag bool
}

// newDraft reads the header of a response, and says why it cannot be stored if
// the header alone decides that.
func (rec *recorder) newDraft(status int, header handlerHeader) (draft, reason) {
	h, now := header.fields, time.Now()
	d := draft{rules: httprule.Describe(status, h, rec.requested, now), header: header, received: now}
	var lengthOK, varyOK, tagsOK bool
	d.length, lengthOK = httprule.ContentLength(h["Content-Length"])
	d.vary, varyOK = httprule.ParseVary(rec.varyLines(h))
	d.tags, tagsOK = httprule.Tags(h, maxTags)
	outer := rec.outerDirectives(&d)
	mediaType := httprule.MediaType(rec.written.Get("Content-Type"))

	switch rules := &d.rules; {
	case status == http.StatusPartialContent, status == http.StatusRequestedRangeNotSatisfiable && rec.ranged:
		return d, reasonPartial
	case mediaType == eventStream, mediaType == "multipart/x-mixed-replace":
		return d, reasonStream
	case rules.ForbidsStoring(), outer.NoStore:
		return d, reasonNoStore
	case rules.Private, outer.Private:
		return d, reasonPrivate
	case !varyOK:
		return d, reasonVary
	case rules.SetsCookie && !rec.cache.cfg.StripSetCookie:
		return d, reasonSetCookie
	case !rules.StatusStorable():
		return d, reasonStatus
	case hasTrailers(h):
		return d, reasonTrailers
	case !lengthOK:
		return d, reasonContentLength
	case d.length > rec.cache.cfg.MaxBodySize:
		return d, reasonTooLarge
	case !tagsOK:
		return d, reasonTags
	}
	why := rec.credentialsForbid(&d.rules)
	if why != "" && rec.personal != "" {
		d.personal, why = true, ""
	}
	return d, why
}

// credentialsForbid says which of the request's credentials keep the response from
// being shared. A cookie that outer middleware is issuing is one of them: the page
// may hold the new session's token.
func (rec *recorder) credentialsForbid(rules *httprule.Response) reason {
	switch {
	case rec.authorized && (!rules.SharesAuthorized() || !rules.StatesFreshness()):
		return reasonAuthorization
	case rules.StatesFreshness():
	case rec.credentials:
		return reasonCookie
	case len(rec.outer.values["Set-Cookie"]) > 0 && !rec.cache.cfg.StripSetCookie:
		return reasonSetCookie
	}
	return ""
}

// outerDirectives returns the Cache-Control that outer middleware set and the
// handler left standing. It is not stored, but a "private" from an authentication
// layer counts unless the handler gave this cache a lifetime of its own.
func (rec *recorder) outerDirectives(d *draft) httprule.Directives {
	if len(rec.outer.values["Cache-Control"]) == 0 || d.rules.Targeted && d.rules.Explicit {
		return httprule.Directives{}
	}
	_, touched := d.header.fields["Cache-Control"]
	if touched && !slices.Contains(d.header.added, "Cache-Control") {
		return httprule.Directives{}
	}
	return httprule.ParseCacheControl(rec.outer.values["Cache-Control"])
}

// varyLines returns the handler's Vary and what it should have included. What outer
// middleware varies on is its own affair, since it runs on hits too, unless that
// is who the user is.
func (rec *recorder) varyLines(h http.Header) []string {
	lines := slices.Clip(h["Vary"])
	if len(h["Content-Encoding"]) > 0 {
		lines = append(lines, "Accept-Encoding")
	}
	outer, ok := httprule.ParseVary(rec.outer.values["Vary"])
	if !ok {
		return append(lines, "*")
	}
	for _, name := range outer {
		if name == "Cookie" || name == "Authorization" {
			lines = append(lines, name)
		}
	}
	return lines
}

// describeBody gives the draft its body and the fields that follow from it, where
// neither the handler nor outer middleware gave them. It returns those fields.
func (d *draft) describeBody(body []byte, outer http.Header) http.Header {
	d.body = body
	h, derived := d.header.fields, make(http.Header, 3)
	derive := func(name string, value func() string) bool {
		_, given := h[name]
		if given = given || len(outer[name]) > 0; !given {
			h[name] = []string{value()}
			derived[name] = h[name]
		}
		return !given
	}
	if d.rules.Status/100 == 2 {
		d.generatedTag = derive("Etag", func() string { return fmt.Sprintf(`"%016x"`, xxhash.Sum64(body)) })
	}
	if bodyAllowed(d.rules.Status) {
		derive("Content-Length", func() string { return strconv.Itoa(len(body)) })
	}
	// net/http would sniff the type, but from a range or from nothing on later requests.
	if len(body) > 0 && len(h["Content-Encoding"]) == 0 {
		derive("Content-Type", func() string { return http.DetectContentType(body) })
	}
	if len(outer["Content-Encoding"]) > 0 {
		delete(derived, "Content-Length") // an outer compressor is about to change it
	}
	return derived
}

// unstoredEntry returns an entry that is good for answering one request.
func (d *draft) unstoredEntry() *entry {
	return &entry{
		status:       d.rules.Status,
		body:         d.body,
		generatedTag: d.generatedTag,
		encoded:      len(d.header.fields["Content-Encoding"]) > 0,
		validators: httprule.Validators{
			ETag:         d.header.fields.Get("Etag"),
			LastModified: d.rules.LastModified,
			Date:         d.rules.Date,
		},
	}
}

// newEntry turns a complete draft into an entry, and says why it is not to be
// stored if the policy or its lifetime decides so.
func (rec *recorder) newEntry(d *draft) (*entry, reason) {
	e, rules, cfg := d.unstoredEntry(), &d.rules, &rec.cache.cfg
	lifetime, wanted := rec.lifetime(d)
	if !wanted {
		return e, reasonPolicy
	}
	var defaults httprule.Staleness
	if rules.Explicit || lifetime > 0 {
		defaults = httprule.Staleness{WhileRevalidate: cfg.StaleWhileRevalidate, IfError: cfg.StaleIfError, OnRequest: true}
	}
	e.staleness = rules.Staleness(defaults)
	e.received = d.received.Sub(rec.cache.store.epoch)
	e.born = e.received - rules.Age
	e.staleAt.Store(int64(e.born + lifetime))
	if e.retention(rec.cache.store.now()) <= 0 {
		return e, reasonNoFreshness
	}
	rec.freshFor = lifetime - rules.Age

	h := d.header.fields
	e.receivedDate = d.received.UTC().Format(http.TimeFormat)
	if _, given := h["Date"]; !given {
		h["Date"] = []string{e.receivedDate} // RFC 9110 §6.6.1
	}
	omit := append(httprule.Unstored(h, &rules.Directives), "Age", "X-Cache", "X-Cache-Date", "X-Cache-Age")
	e.header = d.header.pack(omit)

	e.key, e.group, e.forAnyone = rec.key, rec.key, rules.StatesFreshness()
	if d.personal {
		e.group = rec.personal
	}
	e.slot, e.vary = e.group+selectorFor(d.vary, rec.header), d.vary
	e.target, e.tags, e.sequence = rec.fill.target, d.tags, rec.fill.sequence
	return e, ""
}

// lifetime returns how long a response is fresh, and whether the policy wants it.
func (rec *recorder) lifetime(d *draft) (lifetime time.Duration, wanted bool) {
	rules, defaultTTL := &d.rules, rec.cache.cfg.DefaultTTL
	var ttl time.Duration
	if policy := rec.settings.policy; policy != nil {
		if wanted, ttl = policy(rec.asGet(), rules.Status, rec.policyHeader(d), d.body); ttl == kura.NoExpiration {
			ttl = httprule.Forever
		}
		if !wanted || ttl < 0 {
			return 0, false
		}
	}
	switch {
	case rules.AlwaysValidated():
		return 0, true
	case ttl > 0:
		return min(ttl, httprule.Forever), true
	case !rules.Explicit && defaultTTL > 0 && httprule.HeuristicallyCacheable(rules.Status):
		return min(defaultTTL, httprule.Forever), true
	}
	return rules.Lifetime, true
}

// policyHeader returns the handler's fields, with the Content-Type that outer
// middleware set if there is no other, and without cookies.
func (rec *recorder) policyHeader(d *draft) http.Header {
	h := d.header.fields.Clone()
	delete(h, "Set-Cookie")
	if _, given := h["Content-Type"]; !given && len(rec.outer.values["Content-Type"]) > 0 {
		h.Set("Content-Type", rec.outer.values.Get("Content-Type"))
	}
	return h
}

// bodyAllowed reports whether a final status can have a body (RFC 9110 §6.4.1).
func bodyAllowed(status int) bool {
	return status != http.StatusNoContent && status != http.StatusNotModified
}
