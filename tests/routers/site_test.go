package routers

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/middleware"
)

// patience ends a request that would otherwise hang a failing test.
const patience = 30 * time.Second

// A site is a cache and a loopback server for one router and one protocol.
type site struct {
	t      *testing.T
	cache  *middleware.Cache
	router router
	major  int // the HTTP version
	server *httptest.Server

	arrived atomic.Int64 // requests that reached the server
	calls   atomic.Int64 // those that reached the endpoint
	panics  chan any     // the values that reached net/http
}

func eachProtocol(t *testing.T, test func(*testing.T, *site)) {
	for _, major := range []int{1, 2} {
		t.Run(fmt.Sprint("http", major), func(t *testing.T) {
			t.Parallel()
			cfg := middleware.DefaultConfig()
			cfg.CollapseTimeout = patience
			cache, err := middleware.New(cfg)
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, cache.Close()) })
			test(t, &site{t: t, cache: cache, major: major, panics: make(chan any, 16)})
		})
	}
}

func eachSite(t *testing.T, test func(*testing.T, *site)) {
	for name, router := range routers {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, s *site) {
				s.router = router
				test(t, s)
			})
		})
	}
}

// route starts the server with the site's router, and returns that.
func (s *site) route(e endpoint) http.Handler {
	root := s.router(s.cache, func(w http.ResponseWriter, r *http.Request, id func() string) {
		s.calls.Add(1)
		e(w, r, id)
	})
	s.serve(root)
	return root
}

func (s *site) serve(root http.Handler) {
	s.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.arrived.Add(1)
		defer func() {
			if p := recover(); p != nil {
				s.panics <- p
				panic(p)
			}
		}()
		root.ServeHTTP(w, r)
	}))
	s.server.Config.ErrorLog = log.New(io.Discard, "", 0)
	if s.server.EnableHTTP2 = s.major == 2; s.server.EnableHTTP2 {
		s.server.StartTLS()
	} else {
		s.server.Start()
	}
	s.server.Client().Timeout = patience
	s.t.Cleanup(func() {
		s.server.Close()
		assert.Empty(s.t, s.panics, "a handler panicked")
	})
}

// open sends a request with a header of alternating names and values.
func (s *site) open(method, path string, header ...string) (*http.Response, error) {
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.server.URL+path, nil)
	if err != nil {
		return nil, err
	}
	for i := 0; i < len(header); i += 2 {
		r.Header.Add(header[i], header[i+1])
	}
	return s.server.Client().Do(r)
}

// A reply is a whole response, or the error that cut it short.
type reply struct {
	status          int
	header, trailer http.Header
	body            string
	err             error
}

// String gives the status, X-Cache and the body.
func (r reply) String() string {
	if r.err != nil {
		return r.err.Error()
	}
	return fmt.Sprint(r.status, " ", r.header.Get("X-Cache"), " ", r.body)
}

func (s *site) do(method, path string, header ...string) reply {
	resp, err := s.open(method, path, header...)
	if err != nil {
		return reply{err: err}
	}
	defer resp.Body.Close()
	assert.Equal(s.t, s.major, resp.ProtoMajor)
	body, err := io.ReadAll(resp.Body)
	return reply{resp.StatusCode, resp.Header, resp.Trailer, string(body), err}
}

func (s *site) get(path string, header ...string) reply { return s.do(http.MethodGet, path, header...) }

// expect gets path and compares the reply's String.
func (s *site) expect(want, path string, header ...string) reply {
	s.t.Helper()
	r := s.get(path, header...)
	assert.Equal(s.t, want, r.String())
	return r
}

// await returns once counter has reached n.
func (s *site) await(counter *atomic.Int64, n int64) {
	assert.Eventually(s.t, func() bool { return counter.Load() >= n }, patience, time.Millisecond)
}

// item is an endpoint that writes its id.
func item(w http.ResponseWriter, _ *http.Request, id func() string) {
	_, _ = io.WriteString(w, "item "+id())
}
