package middleware

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura/middleware/internal/httprule"
)

// Once a handler flushes, its pace is the client's. These bound what that costs
// other requests.
const (
	slowClientLimit    = 100 * time.Millisecond // blocked on the client for this long in all: a waiter takes over
	streamLimit        = time.Second            // unfinished this long after the first flush: all the waiters go ahead
	streamCaptureLimit = time.Minute            // still writing this long after its header: it frees its share of the capture budget
)

type recorderState uint8

const (
	awaitingHeader recorderState = iota
	holding                      // capturing; the client has been sent nothing
	teeing                       // capturing and sending, since the handler flushed
	passing                      // only sending
	replacing                    // discarding; the client will get the stored response
)

// A recorder is the http.ResponseWriter that the handler gets on a miss. It holds
// a storable response back until it is whole, so that the first client gets an
// ETag too, and lets anything else through at once.
//
// It is never pooled: a router may write to it after the middleware has returned.
type recorder struct {
	*exchange
	wrapper

	fill           *fill
	slot           string // where the response was expected to be stored
	base           *entry // the stored response that it may confirm or replace
	fwd            string // why the request was forwarded, for Cache-Status
	requested      time.Time
	ownsConditions bool // the handler did not see the client's conditions
	outer          outerHeader

	state    recorderState
	status   int
	written  http.Header // the whole header as it was at WriteHeader
	draft    draft
	body     capture
	freshFor time.Duration

	interim bool // a 1xx was sent
	muted   bool // the client was sent a 304, and gets no body
	counted bool

	blocked                time.Duration // on the client, while teeing
	slowTimer, streamTimer *time.Timer
}

func (rec *recorder) capturing() bool { return rec.state == holding || rec.state == teeing }

func (rec *recorder) WriteHeader(status int) {
	switch {
	case rec.state == passing && !rec.muted:
		rec.w.WriteHeader(status)
	case rec.capturing() && status >= http.StatusInternalServerError && status != rec.status:
		// It is too late to change the status, but the handler has failed.
		_ = rec.release(reasonLateError) // WriteHeader has no error to return
	case rec.state != awaitingHeader:
	case isInterim(status) || status > 999: // net/http panics on a status out of range
		rec.interim = true
		rec.w.WriteHeader(status)
	default:
		rec.begin(status)
	}
}

// begin decides from the final status and header what to do with the response.
func (rec *recorder) begin(status int) {
	h := rec.w.Header()
	if rec.interim {
		// httputil.ReverseProxy empties the header after a 1xx, which is not the
		// handler's wish to remove outer middleware's fields.
		for name, values := range rec.outer.slices {
			if _, kept := h[name]; !kept {
				h[name] = values
			}
		}
	}
	rec.status, rec.written = status, h.Clone()
	own := rec.outer.changes(h)
	if rec.base != nil && (status == http.StatusNotModified || httprule.IsError(status) && rec.acceptsOnError(rec.base)) {
		rec.state, rec.draft.header = replacing, own
		return
	}

	var why reason
	if rec.draft, why = rec.newDraft(status, own); rec.head {
		why = reasonHead
	}
	rec.state = holding
	if why != "" {
		_ = rec.release(why) // there is no body yet, so no write to fail
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.state == awaitingHeader {
		rec.begin(http.StatusOK)
	}
	switch rec.state {
	case replacing:
		return len(p), nil
	case holding, teeing:
		if len(p) > 0 && !bodyAllowed(rec.status) {
			return 0, http.ErrBodyNotAllowed
		}
		if why := rec.capture(p); why != "" {
			if err := rec.release(why); err != nil {
				return 0, err
			}
		} else if rec.state == holding {
			return len(p), nil
		}
	case awaitingHeader, passing:
	}
	return rec.sendBody(p)
}

// capture keeps a copy of p, or says why the body cannot be kept.
func (rec *recorder) capture(p []byte) reason {
	if rec.state == teeing && time.Since(rec.draft.received) > streamCaptureLimit {
		return reasonStream
	}
	limit, tooLong := rec.cache.cfg.MaxBodySize, reasonTooLarge
	if rec.draft.length >= 0 {
		limit, tooLong = rec.draft.length, reasonContentLength
	}
	if int64(len(p)) > limit-int64(len(rec.body.data)) {
		return tooLong
	}
	if !rec.body.append(p, limit) {
		return reasonCaptureLimit
	}
	return ""
}

// ReadFrom keeps sendfile for a body that passes through.
func (rec *recorder) ReadFrom(src io.Reader) (int64, error) {
	if rec.state == passing && !rec.muted {
		return io.Copy(rec.w, src)
	}
	n, err := io.Copy(struct{ io.Writer }{rec}, src)
	if err != nil && rec.capturing() {
		// Handlers commonly log this error, and return as if they had finished.
		_ = rec.release(reasonLateError) // err is the cause to report
	}
	return n, err
}

func (rec *recorder) Flush() { _ = rec.FlushError() }

// FlushError sends what has been held back. The response can still be stored.
func (rec *recorder) FlushError() error {
	if rec.state == awaitingHeader {
		rec.begin(http.StatusOK)
	}
	switch rec.state {
	case replacing:
		return nil
	case holding:
		rec.state = teeing
		rec.watchStream()
		if err := rec.sendHeld(""); err != nil {
			return err
		}
	case awaitingHeader, teeing, passing:
	}
	defer rec.watchClient()()
	err := http.NewResponseController(rec.w).Flush()
	if !errors.Is(err, http.ErrNotSupported) {
		rec.checkClient(err)
	}
	return err
}

func (rec *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if rec.capturing() {
		_ = rec.release(reasonUpgrade) // Hijack reports a broken connection itself
	}
	conn, buffered, err := rec.wrapper.Hijack()
	if err == nil && rec.state != passing {
		rec.refuse(reasonUpgrade)
		rec.state = passing
	}
	return conn, buffered, err
}

// release gives up on storing the response and sends what has been held back.
func (rec *recorder) release(why reason) error {
	held := rec.state == holding
	rec.state = passing
	rec.refuse(why)
	defer rec.body.free()
	if held {
		return rec.sendHeld(why)
	}
	return nil
}

// sendHeld sends the handler's header, and as much of the body as is captured.
func (rec *recorder) sendHeld(why reason) error {
	h := rec.w.Header()
	resetHeader(h, rec.written)
	rec.label(why.parameter())

	validators := httprule.Validators{ETag: rec.draft.header.fields.Get("Etag"), LastModified: rec.draft.rules.LastModified}
	if rec.ownsConditions && why != reasonStream && rec.sendIfNotModified(rec.status, validators) {
		rec.muted = true
		return nil
	}
	rec.w.WriteHeader(rec.status)
	if len(rec.body.data) == 0 {
		return nil
	}
	_, err := rec.sendBody(rec.body.data)
	return err
}

func (rec *recorder) sendBody(p []byte) (int, error) {
	if rec.muted {
		return len(p), nil
	}
	defer rec.watchClient()()
	n, err := rec.w.Write(p)
	rec.checkClient(err)
	return n, err
}

// checkClient gives up on storing the response if sending it failed. The handler
// will probably stop short, and return as if it had finished.
func (rec *recorder) checkClient(err error) {
	if err != nil && rec.state == teeing {
		_ = rec.release(reasonCancelled) // nothing is held back, so no write to fail
	}
}

// label marks the response as a miss, with further parameters for Cache-Status.
func (rec *recorder) label(parameters string) {
	rec.countMiss(&rec.cache.counters.miss)
	label(rec.w.Header(), xCacheMiss, rec.cacheStatus()+parameters)
}

func (rec *recorder) cacheStatus() string {
	if rec.base == nil || rec.status == 0 {
		return statusForwarded + rec.fwd
	}
	return statusForwarded + rec.fwd + "; fwd-status=" + strconv.Itoa(rec.status)
}

func (rec *recorder) countMiss(counter *atomic.Int64) {
	if !rec.counted {
		rec.counted = true
		rec.count(counter, rec.settings.onMiss)
	}
}

// watchStream lets the waiters go if the flushed response turns out to be a stream.
func (rec *recorder) watchStream() {
	if rec.fill.flight == "" {
		return
	}
	store := rec.cache.store
	rec.streamTimer = time.AfterFunc(streamLimit, func() {
		rec.cache.passes.addRefused(pass{rec.slot, rec.credentials}, store.now())
		store.land(rec.fill, outcomeNone, nil)
	})
	rec.slowTimer = time.AfterFunc(streamLimit, func() { store.land(rec.fill, outcomeNone, nil) })
	rec.slowTimer.Stop()
}

// watchClient hands the flight to a waiter if the client blocks for too long
// before done is called.
func (rec *recorder) watchClient() (done func()) {
	if rec.state != teeing || rec.slowTimer == nil {
		return func() {}
	}
	began := time.Now()
	rec.slowTimer.Reset(slowClientLimit - rec.blocked)
	return func() {
		rec.slowTimer.Stop()
		rec.blocked += time.Since(began)
	}
}

func (rec *recorder) stopWatching() {
	if rec.streamTimer != nil {
		rec.streamTimer.Stop()
	}
}
