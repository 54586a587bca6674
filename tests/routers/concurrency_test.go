package routers

import (
	"io"
	"net/http"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func inParallel(n int, work func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { work(i) })
	}
	wg.Wait()
}

func TestConcurrentMissesRunTheHandlerOnce(t *testing.T) {
	const clients = 30
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			if id() == "cold" {
				s.await(&s.arrived, 1+clients)
			}
			item(w, r, id)
		})
		s.get("/items/connect") // so that HTTP/2 clients share a connection
		inParallel(clients, func(int) { assert.Equal(t, "item cold", s.get("/items/cold").body) })
		assert.EqualValues(t, 2, s.calls.Load())
	})
}

func TestWaitersBehindAPrivateResponseGetTheirOwnInParallel(t *testing.T) {
	const clients = 10
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, _ func() string) {
			s.await(&s.arrived, clients)
			w.Header().Set("Cache-Control", "private")
			_, _ = io.WriteString(w, r.Header.Get("X-User"))
			s.await(&s.calls, clients)
		})
		inParallel(clients, func(i int) {
			user := strconv.Itoa(i)
			assert.Equal(t, user, s.get("/items/me", "X-User", user).body)
		})
	})
}

// chi, echo and gin pool their contexts, so a handler that was called after its
// request had ended would read another request's id.
func TestAStaleRefreshUnderABusyRouterKeepsEachURLsBody(t *testing.T) {
	for name, background := range map[string]bool{"in the request": false, "in the background": true} {
		t.Run(name, func(t *testing.T) {
			eachSite(t, func(t *testing.T, s *site) {
				const ids = 5
				root := s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
					runtime.Gosched()
					w.Header().Set("Cache-Control", "max-age=0, stale-while-revalidate=600")
					item(w, r, id)
				})
				if background {
					s.cache.SetRefreshHandler(root)
				}
				inParallel(4, func(client int) {
					for i := range 40 {
						id := strconv.Itoa((client + i) % ids)
						assert.Equal(t, "item "+id, s.get("/items/"+id).body)
					}
				})
				s.await(&s.calls, ids+1)
			})
		})
	}
}

func TestOthersGetTheStaleCopyWhileOneRequestRefreshes(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		finish := make(chan struct{})
		s.route(versioned(s, finish))
		s.expect("200 MISS version 1", "/items/1")
		var refresher sync.WaitGroup
		refresher.Go(func() { s.expect("200 MISS version 2", "/items/1") })
		s.await(&s.calls, 2)
		s.expect("200 STALE version 1", "/items/1")
		close(finish)
		refresher.Wait()
		s.expect("200 HIT version 2", "/items/1")
	})
}

func TestABackgroundRefreshGoesThroughTheRouter(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		finish := make(chan struct{})
		var stored atomic.Int64
		s.cache.OnSet(func(string, time.Duration) { stored.Add(1) })
		s.cache.SetRefreshHandler(s.route(versioned(s, finish)))
		s.expect("200 MISS version 1", "/items/1")
		s.expect("200 STALE version 1", "/items/1")
		close(finish)
		s.await(&stored, 2)
		s.expect("200 HIT version 2", "/items/1")
	})
}

// versioned returns an endpoint whose first response is stale at once, and whose
// second is fresh but waits for finish.
func versioned(s *site, finish <-chan struct{}) endpoint {
	return func(w http.ResponseWriter, _ *http.Request, _ func() string) {
		version := s.calls.Load()
		if version == 1 {
			w.Header().Set("Cache-Control", "max-age=0, stale-while-revalidate=600")
		} else {
			<-finish
		}
		_, _ = io.WriteString(w, "version "+strconv.FormatInt(version, 10))
	}
}

func TestAWaiterTakesOverFromAClientThatLeftMidBody(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, _ func() string) {
			_, _ = io.WriteString(w, "first half,")
			if s.calls.Load() == 1 {
				w.(http.Flusher).Flush()
				<-r.Context().Done()
				return
			}
			_, _ = io.WriteString(w, "second half")
		})
		leaver, err := s.open(http.MethodGet, "/items/1")
		require.NoError(t, err)
		var waiter sync.WaitGroup
		waiter.Go(func() { s.expect("200 MISS first half,second half", "/items/1") })
		s.await(&s.arrived, 2)
		assert.NoError(t, leaver.Body.Close())
		waiter.Wait()
	})
}
