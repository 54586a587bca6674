package routers

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chiware "github.com/go-chi/chi/v5/middleware"
	echo4 "github.com/labstack/echo/v4"
	echo4ware "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	echo5ware "github.com/labstack/echo/v5/middleware"
	"github.com/stretchr/testify/assert"

	"github.com/kura-cache/kura/middleware"
)

// eachApp runs test on a server for each of the handlers that apps build.
func eachApp(t *testing.T, apps map[string]func(*middleware.Cache) http.Handler, test func(*testing.T, *site)) {
	for name, app := range apps {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, s *site) {
				s.serve(app(s.cache))
				test(t, s)
			})
		})
	}
}

// echo renders a returned error after the middleware has returned, into the
// writer that the middleware gave it.
func TestAnErrorThatEchoRendersLaterIsNeverAnEmpty200(t *testing.T) {
	eachApp(t, map[string]func(*middleware.Cache) http.Handler{
		"echo4": func(cache *middleware.Cache) http.Handler {
			m := newEcho4(cache)
			m.GET("/", func(echo4.Context) error { return echo4.NewHTTPError(http.StatusNotFound, "no such item") })
			return m
		},
		"echo5": func(cache *middleware.Cache) http.Handler {
			m := newEcho5(cache)
			m.GET("/", func(*echo5.Context) error { return echo5.NewHTTPError(http.StatusNotFound, "no such item") })
			return m
		},
	}, func(t *testing.T, s *site) {
		inParallel(4, func(int) {
			for range 5 {
				s.expect("404 MISS {\"message\":\"no such item\"}\n", "/")
			}
		})
		assert.Zero(t, s.cache.Stats().Size)
	})
}

func TestEachFrameworksJSONIsStoredWithItsStatus(t *testing.T) {
	body := map[string]int{"id": 7}
	eachApp(t, map[string]func(*middleware.Cache) http.Handler{
		"echo4": func(cache *middleware.Cache) http.Handler {
			m := newEcho4(cache)
			m.GET("/", func(c echo4.Context) error { return c.JSON(http.StatusGone, body) })
			return m
		},
		"echo5": func(cache *middleware.Cache) http.Handler {
			m := newEcho5(cache)
			m.GET("/", func(c *echo5.Context) error { return c.JSON(http.StatusGone, body) })
			return m
		},
		"gin": func(cache *middleware.Cache) http.Handler {
			m := gin.New()
			m.GET("/", func(c *gin.Context) { c.PureJSON(http.StatusGone, body) })
			return cache.Middleware(m)
		},
	}, func(t *testing.T, s *site) {
		s.expect("410 MISS {\"id\":7}\n", "/")
		assert.Contains(t, s.expect("410 HIT {\"id\":7}\n", "/").header.Get("Content-Type"), "application/json")
	})
}

func TestGinsStreamWorksUnderAWrappedEngine(t *testing.T) {
	eachProtocol(t, func(_ *testing.T, s *site) {
		m := gin.New()
		m.Any("/", func(c *gin.Context) {
			c.Stream(func(io.Writer) bool { c.SSEvent("tick", "1"); return false })
		})
		s.serve(s.cache.Middleware(m))
		s.expect("200 MISS event:tick\ndata:1\n\n", "/")
		assert.Equal(s.t, "event:tick\ndata:1\n\n", s.do(http.MethodPost, "/").body)
	})
}

// order returns the cache and another middleware, with the cache first or last.
func order[M any](cacheFirst bool, cache, other M) []M {
	if cacheFirst {
		return []M{cache, other}
	}
	return []M{other, cache}
}

func TestEveryClientDecodesTheBodyWhereverTheCompressorIs(t *testing.T) {
	text := strings.Repeat("compress me ", 200)
	for name, cacheFirst := range map[string]bool{"inside": true, "outside": false} {
		t.Run(name, func(t *testing.T) {
			eachApp(t, map[string]func(*middleware.Cache) http.Handler{
				"chi": func(cache *middleware.Cache) http.Handler {
					m := chi.NewRouter()
					m.Use(order(cacheFirst, cache.Middleware, chiware.Compress(5))...)
					m.Get("/", func(w http.ResponseWriter, _ *http.Request) {
						w.Header().Set("Content-Type", "text/plain")
						_, _ = io.WriteString(w, text)
					})
					return m
				},
				"echo4": func(cache *middleware.Cache) http.Handler {
					m := echo4.New()
					m.Use(order(cacheFirst, echo4.WrapMiddleware(cache.Middleware), echo4ware.Gzip())...)
					m.GET("/", func(c echo4.Context) error { return c.String(http.StatusOK, text) })
					return m
				},
				"echo5": func(cache *middleware.Cache) http.Handler {
					m := echo5.New()
					m.Use(order(cacheFirst, echo5.WrapMiddleware(cache.Middleware), echo5ware.Gzip())...)
					m.GET("/", func(c *echo5.Context) error { return c.String(http.StatusOK, text) })
					return m
				},
			}, func(t *testing.T, s *site) {
				for round := range 2 {
					// The client asks for gzip and decodes it, unless told otherwise.
					for _, r := range []reply{s.get("/"), s.get("/", "Accept-Encoding", "identity")} {
						assert.NoError(t, r.err)
						assert.Equal(t, text, r.body)
						assert.True(t, round == 0 || r.header.Get("X-Cache") == "HIT")
					}
				}
			})
		})
	}
}

func TestAHitHasItsOwnRequestIDAndOrigin(t *testing.T) {
	eachApp(t, map[string]func(*middleware.Cache) http.Handler{
		"echo4": func(cache *middleware.Cache) http.Handler {
			m := echo4.New()
			cors := echo4ware.CORSWithConfig(echo4ware.CORSConfig{AllowOrigins: []string{"https://0.example", "https://1.example"}})
			m.Use(echo4ware.RequestID(), cors, echo4.WrapMiddleware(cache.Middleware))
			m.GET("/", func(c echo4.Context) error { return c.String(http.StatusOK, "body") })
			return m
		},
		"echo5": func(cache *middleware.Cache) http.Handler {
			m := echo5.New()
			m.Use(echo5ware.RequestID(), echo5ware.CORS("https://0.example", "https://1.example"), echo5.WrapMiddleware(cache.Middleware))
			m.GET("/", func(c *echo5.Context) error { return c.String(http.StatusOK, "body") })
			return m
		},
	}, func(t *testing.T, s *site) {
		for i, want := range []string{"200 MISS body", "200 HIT body"} {
			id := strconv.Itoa(i)
			origin := "https://" + id + ".example"
			r := s.expect(want, "/", "Origin", origin, "X-Request-Id", id)
			assert.Equal(t, []string{id}, r.header["X-Request-Id"])
			assert.Equal(t, []string{origin}, r.header["Access-Control-Allow-Origin"])
		}
	})
}

func TestARecovererOutsideTheCacheLeavesNoHalfBodyStored(t *testing.T) {
	halfway := func(w http.ResponseWriter) error {
		_, _ = io.WriteString(w, "half")
		panic("broken")
	}
	eachApp(t, map[string]func(*middleware.Cache) http.Handler{
		"echo4": func(cache *middleware.Cache) http.Handler {
			m := echo4.New()
			m.Logger.SetOutput(io.Discard)
			m.Use(echo4ware.Recover(), echo4.WrapMiddleware(cache.Middleware))
			m.GET("/", func(c echo4.Context) error { return halfway(c.Response()) })
			return m
		},
		"echo5": func(cache *middleware.Cache) http.Handler {
			m := echo5.New()
			m.Use(echo5ware.Recover(), echo5.WrapMiddleware(cache.Middleware))
			m.GET("/", func(c *echo5.Context) error { return halfway(c.Response()) })
			return m
		},
	}, func(t *testing.T, s *site) {
		for range 2 {
			assert.NotEqual(t, "HIT", s.get("/").header.Get("X-Cache"))
		}
		assert.Zero(t, s.cache.Stats().Size)
	})
}
