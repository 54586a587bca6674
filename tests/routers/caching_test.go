package routers

import (
	"io"
	"net/http"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestEachURLMissesOnceThenHits(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			w.Header()["X-Many"] = []string{"a", "b"}
			w.WriteHeader(http.StatusNonAuthoritativeInfo)
			item(w, r, id)
		})
		miss := s.expect("203 MISS item 1", "/items/1")
		s.expect("203 MISS item 2", "/items/2")
		hit := s.expect("203 HIT item 1", "/items/1")
		s.expect("203 HIT item 2", "/items/2")
		assert.EqualValues(t, 2, s.calls.Load())
		for _, name := range []string{"X-Many", "Content-Type", "Content-Length", "Etag"} {
			assert.NotEmpty(t, miss.header[name], name)
			assert.Equal(t, miss.header[name], hit.header[name], name)
		}
	})
}

func TestConditionsHeadAndRangesAreAnsweredFromTheStore(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(item)
		tag := s.get("/items/1").header.Get("Etag")
		s.expect("304 HIT ", "/items/1", "If-None-Match", tag)
		s.expect("206 HIT tem", "/items/1", "Range", "bytes=1-3")
		head := s.do(http.MethodHead, "/items/1")
		assert.Equal(t, "200 HIT ", head.String())
		assert.Equal(t, "6", head.header.Get("Content-Length"))
		s.expect("200 HIT item 1", "/items/1")
		assert.EqualValues(t, 1, s.calls.Load())
	})
}

func TestAConditionalRequestWarmsAColdCache(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		s.route(tagged("max-age=60"))
		s.expect("304 MISS ", "/items/1", "If-None-Match", `"1"`)
		s.expect("200 HIT item 1", "/items/1")
	})
}

// tagged returns an endpoint that answers a matching condition with 304.
func tagged(cacheControl string) endpoint {
	return func(w http.ResponseWriter, r *http.Request, id func() string) {
		w.Header().Set("Cache-Control", cacheControl)
		w.Header().Set("Etag", `"1"`)
		if r.Header.Get("If-None-Match") == `"1"` {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		item(w, r, id)
	}
}

func TestTheHandlers304DoesNotReachAClientThatAskedForNone(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(tagged("no-cache"))
		s.expect("200 MISS item 1", "/items/1")
		s.expect("200 MISS item 1", "/items/1")
		assert.EqualValues(t, 1, s.cache.Stats().Revalidated)
	})
}

func TestAStaleResponseStandsInForAnError(t *testing.T) {
	eachSite(t, func(_ *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			if s.calls.Load() > 1 {
				http.Error(w, "down", http.StatusServiceUnavailable)
				return
			}
			w.Header().Set("Cache-Control", "max-age=0, stale-if-error=600")
			item(w, r, id)
		})
		s.expect("200 MISS item 1", "/items/1")
		s.expect("200 STALE item 1", "/items/1")
	})
}

func TestOneUsersResponseNeverReachesAnother(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			if id() == "login" {
				w.Header().Set("Set-Cookie", "session="+strconv.FormatInt(s.calls.Load(), 10))
			}
			_, _ = io.WriteString(w, r.Header.Get("Cookie"))
		})
		assert.Equal(t, "session=1", s.get("/items/login").header.Get("Set-Cookie"))
		assert.Equal(t, "session=2", s.get("/items/login").header.Get("Set-Cookie"))
		s.expect("200 MISS session=1", "/items/me", "Cookie", "session=1")
		s.expect("200 MISS session=2", "/items/me", "Cookie", "session=2")
	})
}

func TestOnlyAWriteThatSucceedsInvalidates(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			switch r.Method {
			case http.MethodDelete:
				w.WriteHeader(http.StatusForbidden)
			case http.MethodPut:
				w.WriteHeader(http.StatusNoContent)
			case http.MethodPost: // an implicit 200
			default:
				item(w, r, id)
			}
		})
		s.get("/items/1")
		assert.Equal(t, http.StatusForbidden, s.do(http.MethodDelete, "/items/1").status)
		s.expect("200 HIT item 1", "/items/1")
		assert.Equal(t, http.StatusNoContent, s.do(http.MethodPut, "/items/1").status)
		s.expect("200 MISS item 1", "/items/1")
		assert.Equal(t, http.StatusOK, s.do(http.MethodPost, "/items/1").status)
		s.expect("200 MISS item 1", "/items/1")
	})
}

func TestPurgesFindResponsesByTheirPublicPathAndTag(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			w.Header().Set("Cache-Tag", "item-"+id())
			item(w, r, id)
		})
		s.get("/items/1")
		s.get("/items/10")
		assert.Equal(t, 1, s.cache.InvalidateTags("item-1"))
		s.expect("200 MISS item 1", "/items/1")
		s.expect("200 HIT item 10", "/items/10")
		assert.Equal(t, 2, s.cache.Invalidate("/items/*"))
		s.expect("200 MISS item 10", "/items/10")
	})
}

func TestAnUnknownPathGetsTheRoutersOwn404EveryTime(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(item)
		first, second := s.get("/nowhere"), s.get("/nowhere")
		assert.Equal(t, http.StatusNotFound, first.status)
		assert.Equal(t, http.StatusNotFound, second.status)
		assert.NotEmpty(t, first.body)
		assert.Equal(t, first.body, second.body)
	})
}
