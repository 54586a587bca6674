package middleware

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura/middleware/internal/httprule"
)

// An exchange is one GET or HEAD request on its way through the cache.
type exchange struct {
	cache    *Cache
	settings *settings
	w        http.ResponseWriter
	r        *http.Request
	next     http.Handler

	key      string
	personal string // the group of the request's credentials, with CacheAuthenticated

	// What the request says. It is read once, because a handler may change it.
	header      http.Header
	directives  httprule.Directives
	head        bool
	authorized  bool // it has Authorization
	credentials bool // it has Authorization or Cookie
	conditional bool // it has If-None-Match or If-Modified-Since
	ranged      bool // it has Range

	background bool // it is the cache's own refresh
}

// serve is the path of every request, and the whole path of a hit.
func (c *Cache) serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		c.serveOtherMethod(w, r, next)
		return
	}
	x := exchange{cache: c, settings: c.settings.Load(), w: w, r: r, next: next}
	if why := x.read(); why != "" {
		x.bypass(why)
		return
	}
	stored := x.lookup()
	if stored != nil && x.serveIfAcceptable(stored) {
		return
	}
	miss := x // only this copy escapes to the heap
	miss.resolve(stored)
}

// read takes in the request and names it, or says why the cache takes no part.
func (x *exchange) read() reason {
	r := x.r
	x.header, x.head = r.Header, r.Method == http.MethodHead
	switch why := x.readHeader(); {
	case x.cache.store.off.Load():
		return reasonDisabled
	case why != "":
		return why
	case x.mayHaveBody():
		return reasonRequestBody // the response may depend on it, and the key does not
	case len(r.Host)+len(r.URL.Path)+len(r.URL.RawQuery) > maxKeyLength:
		return reasonKeyLength
	}

	if r = x.asGet(); x.settings.key == nil {
		x.key = DefaultKeyGenerator(r)
	} else if x.key = x.settings.key(r); x.credentials {
		x.key = hideCredentials(x.key, r)
	}
	switch {
	case x.key == "":
		return reasonNoKey
	case len(x.key) > maxKeyLength:
		return reasonKeyLength
	case x.credentials && x.cache.cfg.CacheAuthenticated:
		x.personal = x.key + digestOf("credentials", x.header["Authorization"], x.header["Cookie"])
	}
	return ""
}

// asGet returns the request as key generators and policies see it. A HEAD uses and
// renews the response to a GET.
func (x *exchange) asGet() *http.Request {
	if !x.head {
		return x.r
	}
	get := *x.r
	get.Method = http.MethodGet
	return &get
}

// readHeader walks the request's fields once, which costs less than looking up
// each one that matters.
func (x *exchange) readHeader() (why reason) {
	directed := false
	for name, lines := range x.header {
		if len(lines) == 0 {
			continue
		}
		switch name {
		case "Authorization":
			x.authorized, x.credentials = true, true
		case "Cookie":
			x.credentials = true
		case "Cache-Control", "Pragma":
			directed = true
		case "If-None-Match", "If-Modified-Since":
			x.conditional = true
		case "If-Match", "If-Unmodified-Since": // for the origin alone (RFC 9111 §4.3.2)
			why = max(why, reasonPrecondition) // max, so that the order of the walk does not show
		case "Range":
			x.ranged = !x.head
			if httprule.CountRanges(lines) > maxRanges {
				why = max(why, reasonRanges)
			}
		case "Upgrade":
			// Some clients offer h2c on every request, and mean nothing by it.
			if len(lines) > 1 || lines[0] != "h2c" {
				why = max(why, reasonUpgrade)
			}
		case "Accept":
			if strings.HasPrefix(lines[0], eventStream) {
				why = max(why, reasonStream)
			}
		}
	}
	if directed {
		why = cmp.Or(why, x.readDirectives())
	}
	return why
}

func (x *exchange) readDirectives() reason {
	d := &x.directives
	*d = httprule.RequestDirectives(x.header["Cache-Control"], x.header["Pragma"])
	if x.cache.cfg.IgnoreClientNoCache {
		d.NoCache, d.MaxAge.Set = false, d.MaxAge.Value > 0
	}
	if d.NoStore && !d.OnlyIfCached {
		return reasonNoStore
	}
	return ""
}

// lookup returns the stored response that this request may see, fresh or stale.
func (x *exchange) lookup() *entry {
	if x.personal != "" {
		if e := x.cache.store.lookup(x.personal, x.header); e != nil {
			return e
		}
	}
	if e := x.cache.store.lookup(x.key, x.header); e != nil && (e.forAnyone || !x.credentials) {
		return e
	}
	return nil
}

// serveIfAcceptable answers from e if the request takes it without validation.
func (x *exchange) serveIfAcceptable(e *entry) bool {
	now := x.cache.store.now()
	reuse := e.reuse(now)
	switch {
	case !x.directives.Accepts(reuse):
		return false
	case reuse.Left <= 0:
		x.serveStale(e, statusStale)
		return true
	}
	if x.settings.root == nil || !x.isBackground() {
		x.cache.counters.fresh.add(now)
		x.notify(x.settings.onHit)
	}
	x.replay(e, now, xCacheHit, statusHit)
	return true
}

func (x *exchange) serveStale(e *entry, cacheStatus string) {
	x.count(&x.cache.counters.stale, x.settings.onHit)
	x.replay(e, x.cache.store.now(), xCacheStale, cacheStatus)
}

// replay answers with a stored response.
func (x *exchange) replay(e *entry, now time.Duration, xCache, cacheStatus string) {
	h := x.w.Header()
	v := e.header.replay(h, 5)
	v[0], v[1], v[2], v[3], v[4] = seconds(now-e.born), xCache, cacheStatus, e.receivedDate, seconds(now-e.received)
	h["Age"], h["X-Cache"], h["X-Cache-Date"], h["X-Cache-Age"] = v[0:1:1], v[1:2:2], v[3:4:4], v[4:5:5]
	if inner := h["Cache-Status"]; len(inner) > 0 {
		h["Cache-Status"] = slices.Concat(inner, v[2:3])
	} else {
		h["Cache-Status"] = v[2:3:3]
	}
	x.send(e)
}

// bypass hands the request to the handler with the writer that it came with.
func (x *exchange) bypass(why reason) {
	x.count(&x.cache.counters.bypassed, nil)
	label(x.w.Header(), xCacheBypass, statusForwarded+fwdBypass+why.parameter())
	x.next.ServeHTTP(x.w, x.r)
}

// count records how a client's request ended. It comes before the response, so
// that a client that has its answer finds it in Stats.
func (x *exchange) count(counter *atomic.Int64, hook func(key string)) {
	if !x.background {
		counter.Add(1)
		x.notify(hook)
	}
}

func (x *exchange) notify(hook func(key string)) {
	if hook != nil {
		hook(x.key)
	}
}

// seconds formats a duration as delta-seconds (RFC 9111 §1.2.2).
func seconds(d time.Duration) string {
	return strconv.FormatInt(int64(min(d, httprule.Forever)/time.Second), 10)
}
