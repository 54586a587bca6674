package middleware

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"time"

	"github.com/kura-cache/kura/middleware/internal/httprule"
)

// forward calls the handler and deals with its response. base is the stored
// response that it may confirm or replace, if any. likelyStorable is false for a
// slot whose last response was refused.
func (x *exchange) forward(f *fill, slot string, base *entry, likelyStorable bool) {
	rec := &recorder{
		exchange:  x,
		wrapper:   wrapper{x.w},
		fill:      f,
		slot:      slot,
		base:      base,
		fwd:       x.forwardReason(base),
		requested: time.Now(),
		outer:     snapshotOuter(x.w.Header()),
		body:      capture{budget: &x.cache.captures},
	}
	// The client's conditions are kept from the handler where a whole response
	// would be stored, so that a conditional request warms the cache.
	rec.ownsConditions = base != nil || x.background || likelyStorable && !x.head && !x.ranged
	defer rec.close()
	x.next.ServeHTTP(rec, rec.handlerRequest())
	rec.finish()
}

// handlerRequest returns the request with the cache's conditions in place of the
// client's (RFC 9111 §4.3.1).
func (rec *recorder) handlerRequest() *http.Request {
	base := rec.base
	validates := base != nil && base.canRevalidate()
	if !validates && (!rec.conditional || !rec.ownsConditions) {
		return rec.r
	}
	r := *rec.r
	if r.Header = r.Header.Clone(); r.Header == nil {
		r.Header = make(http.Header)
	}
	delete(r.Header, "If-None-Match")
	delete(r.Header, "If-Modified-Since")
	if validates && base.validators.ETag != "" && !base.generatedTag {
		r.Header.Set("If-None-Match", base.validators.ETag)
	}
	if validates && !base.validators.LastModified.IsZero() {
		r.Header.Set("If-Modified-Since", base.header.get("Last-Modified"))
	}
	return &r
}

// finish completes the response once the handler has returned.
func (rec *recorder) finish() {
	switch rec.state {
	case awaitingHeader:
		// The router may yet write an error, as echo does.
		rec.refuse(reasonUnwritten)
		rec.label(reasonUnwritten.parameter())
	case replacing:
		resetHeader(rec.w.Header(), rec.outer.values)
		if rec.status == http.StatusNotModified {
			rec.finishRevalidation()
		} else {
			rec.cache.store.end(rec.fill, rec.failure())
			rec.counted = true
			rec.serveStale(rec.base, rec.cacheStatus()+"; detail=stale-if-error")
		}
	case holding, teeing:
		if why := rec.incomplete(); why != "" {
			_ = rec.release(why) // the client's loss is no longer anyone's to hear of
		} else {
			rec.finishCapture()
		}
	case passing:
	}
}

// incomplete says why the captured body cannot be trusted to be the whole response.
func (rec *recorder) incomplete() reason {
	switch length := rec.draft.length; {
	case rec.r.Context().Err() != nil:
		return reasonCancelled
	case length >= 0 && length != int64(len(rec.body.data)) && bodyAllowed(rec.status):
		return reasonContentLength
	case hasTrailers(rec.w.Header()):
		return reasonTrailers
	}
	return ""
}

// finishCapture stores the handler's response and then, if it was held back, sends
// it. In that order a slow client delays nobody else.
func (rec *recorder) finishCapture() {
	held := rec.state == holding
	if h := rec.draft.header.fields; held && len(h["Date"])+len(h["Expires"])+len(h["Age"]) == 0 {
		rec.draft.received = time.Now() // it names no moment of its own, so it ages from its sending
	}
	rec.countMiss(&rec.cache.counters.miss)
	derived := rec.draft.describeBody(rec.body.trimmed(), rec.outer.values)
	e, why := rec.newEntry(&rec.draft)
	why = rec.save(e, why)
	if !held {
		return
	}
	h := rec.w.Header()
	resetHeader(h, rec.written)
	maps.Copy(h, derived.Clone())
	rec.label(storedParameter(why))
	rec.state = passing
	rec.send(e)
}

// finishRevalidation answers from the base entry, updated by the handler's 304
// (RFC 9111 §4.3.4).
func (rec *recorder) finishRevalidation() {
	rec.countMiss(&rec.cache.counters.revalidated)
	base, update := rec.base, rec.draft.header
	merged := base.header.unpack()
	merged.fields = httprule.Freshen(merged.fields, update.fields)
	merged.added = append(merged.added, update.added...)

	// A 304 about some other version confirms nothing. The handler cannot be asked
	// again, so this client gets the stored body under its own tag, and it leaves.
	tag := update.fields.Get("Etag")
	changed := tag != "" && !base.generatedTag && base.validators.ETag != "" && !httprule.WeakMatch(tag, base.validators.ETag)
	if changed {
		merged.fields.Set("Etag", base.validators.ETag)
	}

	d, why := rec.newDraft(base.status, merged)
	d.body, d.generatedTag = base.body, base.generatedTag && tag == ""
	if changed {
		why = reasonValidator
	}
	var e *entry
	if why == "" {
		e, why = rec.newEntry(&d)
	} else {
		e = d.unstoredEntry()
	}
	why = rec.save(e, why)

	merged.pack(nil).replay(rec.w.Header(), 0)
	rec.label(storedParameter(why))
	rec.state = passing
	rec.send(e)
}

func storedParameter(why reason) string {
	if why == "" {
		return "; stored"
	}
	return why.parameter()
}

// save stores e, unless why already refuses it, and releases the waiters. It
// returns the reason if e was not stored.
func (rec *recorder) save(e *entry, why reason) reason {
	store := rec.cache.store
	if why == "" {
		why = store.put(rec.fill, e, rec.base)
	}
	switch why {
	case "":
		rec.body.free() // the store answers for the memory now
		rec.rememberSharing(e)
		store.land(rec.fill, outcomeStored, e)
	case reasonPurged:
		store.land(rec.fill, outcomeOutdated, e)
	default:
		rec.refuse(why)
	}
	store.end(rec.fill, outcomeNone)
	if hook := rec.settings.onSet; hook != nil && why == "" {
		hook(rec.key, max(rec.freshFor, 0))
	}
	return why
}

// rememberSharing records who could have used e, had they waited for it.
func (rec *recorder) rememberSharing(e *entry) {
	passes, now := &rec.cache.passes, rec.cache.store.now()
	reusable := e.left(now)+e.staleness.WhileRevalidate > 0
	note := func(p pass, shared bool) {
		if shared {
			passes.remove(p)
		} else {
			passes.add(p, now)
		}
	}
	if e.personal() {
		note(pass{rec.cache.store.likelySlot(rec.key, rec.header), true}, false)
		note(pass{e.slot, true}, reusable)
		return
	}
	note(pass{e.slot, false}, reusable)
	if e.forAnyone {
		note(pass{e.slot, true}, reusable)
	}
}

// refuse gives up on storing the response, and releases the waiters.
func (rec *recorder) refuse(why reason) {
	store, result := rec.cache.store, outcomeNone
	switch {
	case rec.r.Context().Err() != nil:
		result = rec.failure()
	case why == reasonCancelled, why == reasonSuperseded:
		// This says nothing of the next response, so a waiter takes over.
	case why == reasonUnwritten, why == reasonContentLength, why == reasonLateError, rec.status >= http.StatusInternalServerError:
		result = outcomeFailed
	case why == reasonHead, why == reasonPartial && rec.ranged,
		rec.status == http.StatusNotModified && rec.conditional && !rec.ownsConditions:
		// This answers the client's own method, range or condition.
	default:
		rec.cache.passes.addRefused(pass{rec.slot, rec.credentials}, store.now())
		// What one user was told does not withdraw what everyone else is told.
		if rec.base != nil && (rec.base.personal() || !rec.credentials || why == reasonValidator) {
			store.discard(rec.base)
		}
	}
	store.end(rec.fill, result)
}

// failure returns what the waiters learn of a handler that gave no usable answer.
// A client that has left is no fault of the handler's. A deadline is, and so is a
// cancellation that names a cause.
func (rec *recorder) failure() outcome {
	if errors.Is(context.Cause(rec.r.Context()), context.Canceled) {
		return outcomeNone
	}
	return outcomeFailed
}

// close runs last, even after a panic. From then on the recorder passes everything
// through, since a router may keep it as its writer.
func (rec *recorder) close() {
	rec.stopWatching()
	rec.cache.store.end(rec.fill, rec.failure())
	rec.body.free()
	if rec.state == holding || rec.state == replacing && !rec.counted {
		// Nothing was sent, so whoever recovers the panic can start afresh.
		resetHeader(rec.w.Header(), rec.outer.values)
	}
	rec.state = passing
	rec.countMiss(&rec.cache.counters.miss)
}
