package middleware_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/middleware"
)

// A handler is told which call this is, counting from 1.
type handler func(w http.ResponseWriter, r *http.Request, call int)

type option = func(*middleware.Config)

// A site is a cache in front of a handler.
type site struct {
	*middleware.Cache
	t     *testing.T
	root  http.Handler
	calls atomic.Int32
}

func newSite(t *testing.T, h handler, options ...option) *site {
	t.Helper()
	cfg := middleware.DefaultConfig()
	for _, apply := range options {
		apply(&cfg)
	}
	c, err := middleware.New(cfg)
	require.NoError(t, err)
	s := &site{Cache: c, t: t}
	s.root = c.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h(w, r, int(s.calls.Add(1))) }))
	t.Cleanup(func() {
		// The store's timer may have removed an entry that it has yet to report.
		for tries := 0; tries < 1000 && c.Leftovers() != nil; tries++ {
			time.Sleep(time.Millisecond)
		}
		assert.NoError(t, c.Leftovers())
		assert.NoError(t, c.Close())
	})
	return s
}

// bubble runs a subtest on a fake clock.
func bubble(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// addFields adds "Name: value" lines to h.
func addFields(h http.Header, fields ...string) {
	for _, field := range fields {
		for line := range strings.SplitSeq(field, "\n") {
			if name, value, found := strings.Cut(line, ": "); found {
				h.Add(name, value)
			}
		}
	}
}

// numbered answers with the given fields and the number of the call.
func numbered(fields ...string) handler {
	return func(w http.ResponseWriter, _ *http.Request, call int) {
		addFields(w.Header(), fields...)
		fmt.Fprint(w, call)
	}
}

// gated makes the given call of h wait until gate is closed.
func gated(held int, gate <-chan struct{}, h handler) handler {
	return func(w http.ResponseWriter, r *http.Request, call int) {
		if call == held {
			<-gate
		}
		h(w, r, call)
	}
}

type reply struct {
	status int
	header http.Header
	body   string
}

// String gives the status, X-Cache and body, as in "200 HIT 1".
func (r reply) String() string {
	return strings.TrimSpace(fmt.Sprint(r.status, " ", r.header.Get("X-Cache"), " ", r.body))
}

func (r reply) cacheStatus() string { return strings.Join(r.header["Cache-Status"], ", ") }

func request(method, target string, fields ...string) *http.Request {
	r := httptest.NewRequest(method, target, nil)
	addFields(r.Header, fields...)
	return r
}

func (s *site) send(r *http.Request) reply {
	w := httptest.NewRecorder()
	s.root.ServeHTTP(w, r)
	response := w.Result()
	defer response.Body.Close()
	return reply{w.Code, response.Header, w.Body.String()}
}

func (s *site) get(target string, fields ...string) reply {
	return s.send(request(http.MethodGet, target, fields...))
}

// expect makes a GET and checks its summary.
func (s *site) expect(want, target string, fields ...string) reply {
	s.t.Helper()
	got := s.get(target, fields...)
	assert.Equal(s.t, want, got.String(), "GET %s %q: %s", target, fields, got.cacheStatus())
	return got
}

// start sends a request inside a bubble, and returns once it is done or blocked.
func (s *site) start(r *http.Request) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- s.send(r) }()
	synctest.Wait()
	return done
}

func (s *site) startGet(target string, fields ...string) <-chan reply {
	return s.start(request(http.MethodGet, target, fields...))
}

// crowd calls get from n goroutines and counts the summaries.
func crowd(n int, get func(i int) reply) map[string]int {
	var wg sync.WaitGroup
	replies := make([]reply, n)
	for i := range n {
		wg.Go(func() { replies[i] = get(i) })
	}
	wg.Wait()
	counts := make(map[string]int)
	for _, r := range replies {
		counts[r.String()]++
	}
	return counts
}

// wrap puts outer middleware around the site.
func (s *site) wrap(outer func(w http.ResponseWriter, r *http.Request, next http.Handler)) {
	next := s.root
	s.root = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { outer(w, r, next) })
}

// listen serves the site on loopback.
func (s *site) listen() *httptest.Server {
	var serving sync.WaitGroup // Server.Close does not wait for a handler that hijacked
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serving.Add(1)
		defer serving.Done()
		s.root.ServeHTTP(w, r)
	}))
	s.t.Cleanup(func() {
		server.Close()
		serving.Wait()
	})
	return server
}
