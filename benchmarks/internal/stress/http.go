package stress

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/kura-cache/kura/middleware"
)

var httpPart = part{
	name:  "http",
	title: "the middleware over loopback, with purges and cancelled clients",
	header: fmt.Sprintf("%-8s %7s %s %9s %9s %7s %9s",
		"protocol", "clients", timingHeader, "hit ratio", "collapsed", "purges", "cancelled"),
	steps: func(opts Options) []step {
		l := load{pick(opts, 32, 200), pick(opts, 1500*time.Millisecond, 8*time.Second), opts.Seed}
		return []step{
			func(f *faults) string { return runHTTP(f, "HTTP/1.1", l) },
			func(f *faults) string { return runHTTP(f, "HTTP/2.0", l) },
		}
	},
}

const (
	httpItems    = 400
	httpVariants = 2
	httpMaxSize  = 300
	httpMaxBytes = 4 * mib
)

// A site is an origin behind the middleware, and its clients' view of it.
type site struct {
	*faults
	cache  *middleware.Cache
	client *http.Client
	url    string

	versions [httpItems]atomic.Uint64 // at the origin
	purged   [httpItems]atomic.Uint64 // no request that starts now may get an older version

	hits, purges, cancelled atomic.Int64
}

func runHTTP(f *faults, protocol string, l load) string {
	config := middleware.DefaultConfig()
	config.MaxSize, config.MaxBytes, config.MaxBodySize = httpMaxSize, httpMaxBytes, 128*kib
	cache, err := middleware.New(config)
	if !f.ok("middleware.New", err) {
		return protocol
	}
	defer cache.Close()
	s := &site{faults: f, cache: cache}
	defer s.listen(cache.Middleware(s.origin()), protocol, l.goroutines)()

	timing := l.drive(func(id int, random *rand.Rand) func() {
		return func() { s.visit(id, random) }
	})
	if s.hits.Load() == 0 {
		f.add("no response came from the cache")
	}
	stats := cache.Stats()
	return fmt.Sprintf("%-8s %7d %s %9.2f %9d %7d %9d",
		protocol, l.goroutines, timing, stats.HitRatio, stats.Collapsed, s.purges.Load(), s.cancelled.Load())
}

// listen serves handler on loopback.
func (s *site) listen(handler http.Handler, protocol string, clients int) (stop func()) {
	var protocols http.Protocols
	protocols.SetHTTP1(protocol == "HTTP/1.1")
	protocols.SetUnencryptedHTTP2(protocol == "HTTP/2.0")
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = &protocols
	server.Start()
	transport := &http.Transport{Protocols: &protocols, MaxIdleConnsPerHost: clients, DisableCompression: true}
	s.client, s.url = &http.Client{Transport: transport}, server.URL
	return func() {
		transport.CloseIdleConnections()
		server.CloseClientConnections()
		server.Close()
	}
}

func (s *site) origin() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /items/{item}", s.serveItem)
	mux.HandleFunc("POST /items/{item}", func(w http.ResponseWriter, r *http.Request) {
		s.versions[keyNumber(r.URL.Path)].Add(1)
		w.WriteHeader(http.StatusNoContent)
	})
	mux.HandleFunc("GET /me", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Millisecond) // long enough for other users to queue behind this one
		fmt.Fprint(w, r.Header.Get("Cookie"))
	})
	return mux
}

// serveItem is slow in the middle of its body, which is where purges and
// cancellations do harm.
func (s *site) serveItem(w http.ResponseWriter, r *http.Request) {
	item := keyNumber(r.URL.Path)
	owner := item*httpVariants + keyNumber(r.Header.Get("X-Variant"))
	body := newPayload(owner, s.versions[item].Load(), kib<<(item%7))
	w.Header().Set("Cache-Control", "max-age=600")
	w.Header().Set("Cache-Tag", "item-"+strconv.Itoa(item))
	w.Header().Set("Vary", "X-Variant")
	if item%2 == 0 {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	if _, err := w.Write(body[:len(body)/2]); err != nil {
		return
	}
	select {
	case <-time.After(time.Millisecond):
		_, _ = w.Write(body[len(body)/2:]) // the client checks what arrives
	case <-r.Context().Done():
	}
}

func (s *site) visit(id int, random *rand.Rand) {
	item := skewed(random, httpItems)
	switch choice := random.IntN(100); {
	case choice < 4:
		s.purge(item, random)
	case choice < 7:
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(random.Int64N(int64(5*time.Millisecond))))
		defer cancel()
		s.getItem(ctx, item, random.IntN(httpVariants))
	case choice < 11:
		cookie := "session=" + strconv.Itoa(id)
		if body, ok := s.do(context.Background(), http.MethodGet, "/me", "Cookie", cookie); ok && string(body) != cookie {
			s.add("the client with %s got the response for %.40q", cookie, body)
		}
	case choice < 12:
		if stats := s.cache.Stats(); stats.Size > httpMaxSize || stats.Cost > httpMaxBytes {
			s.add("the middleware holds %d responses and %d bytes, above its limits", stats.Size, stats.Cost)
		}
	default:
		s.getItem(context.Background(), item, random.IntN(httpVariants))
	}
}

func itemPath(item int) string { return "/items/" + strconv.Itoa(item) }

func (s *site) getItem(ctx context.Context, item, variant int) {
	oldest := s.purged[item].Load()
	body, ok := s.do(ctx, http.MethodGet, itemPath(item), "X-Variant", strconv.Itoa(variant))
	if !ok {
		return
	}
	if version, whole := readPayload(item*httpVariants+variant, body); !whole {
		s.add("item %d came with %d bytes that are not its whole body", item, len(body))
	} else if version < oldest {
		s.add("item %d came at version %d after the purge for version %d", item, version, oldest)
	}
}

// purge changes an item at the origin and then tells the cache, one way or another.
func (s *site) purge(item int, random *rand.Rand) {
	version, path := s.versions[item].Add(1), itemPath(item)
	switch choice := random.IntN(200); {
	case choice == 0:
		s.cache.Clear()
	case choice == 1:
		s.cache.Invalidate("/items/*")
	case choice < 10:
		s.cache.InvalidateByFunc(func(key string) bool { return strings.Contains(key, path) })
	case choice < 70:
		s.cache.Invalidate(path)
	case choice < 140:
		s.cache.InvalidateTags("item-" + strconv.Itoa(item))
	default:
		if _, ok := s.do(context.Background(), http.MethodPost, path, "X-Variant", "0"); !ok {
			return
		}
	}
	s.purges.Add(1)
	// Of two racing purges the older may be stored last, which only asks for less.
	s.purged[item].Store(version)
}

// do returns the body of a successful response. It is a fault for a request to
// fail unless its context ended.
func (s *site) do(ctx context.Context, method, path, header, value string) (body []byte, ok bool) {
	req, err := http.NewRequestWithContext(ctx, method, s.url+path, nil)
	if !s.ok("NewRequest", err) {
		return nil, false
	}
	req.Header.Set(header, value)
	resp, err := s.client.Do(req)
	if err == nil {
		defer resp.Body.Close()
		body, err = io.ReadAll(resp.Body)
	}
	if ctx.Err() != nil {
		s.cancelled.Add(1)
		return nil, false
	}
	if !s.ok(method+" "+path, err) {
		return nil, false
	}
	if resp.StatusCode/100 != 2 {
		s.add("%s %s: %s", method, path, resp.Status)
		return nil, false
	}
	if resp.Header.Get("X-Cache") == "HIT" {
		s.hits.Add(1)
	}
	return body, true
}
